"""PSFEx models: images that are the coefficients of a polynomial in the position."""

import re
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from astropy.io import fits

from dkomatch.core.config import check_limit
from dkomatch.core.errors import PSFWarning, warn
from dkomatch.core.loops import cached_property
from dkomatch.core.types import FloatArray, Shape
from dkomatch.io.fits_files import reading
from dkomatch.io.headers import header_value
from dkomatch.psf.formats.base import Reader, Variation

# PSFEx's own bounds.
_MAX_VARIABLES = 4
_MAX_DEGREE = 10
_PIXEL_AXIS = re.compile(r'([XY])[A-Z]*_IMAGE(_DBL)?')


@dataclass(frozen=True)
class _Variable:
    """One variable of the polynomial."""

    #: 0 for x and 1 for y; None for one that is no position, and is held at its middle.
    axis: int | None
    #: For a position, 0-based.
    zero: float
    scale: float
    group: int

    @property
    def frame_side(self) -> int:
        """The frame's length, if the stars begin near its first pixel and so fill it; else 0."""
        first_star = self.zero - self.scale / 2
        fills_frame = abs(first_star) < self.scale / 10
        return round(2 * self.zero) + 1 if fills_frame and self.scale < 2**31 else 0


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """The samples as a function of the position."""

    coefficients: FloatArray
    powers: list[tuple[int, ...]]
    variables: list[_Variable]
    name: str

    def __call__(self, x: float, y: float) -> FloatArray:
        values = [
            0 if each.axis is None else ((x, y)[each.axis] - each.zero) / each.scale
            for each in self.variables
        ]
        # The stars of the fit lie between -0.5 and 0.5.
        if max(map(abs, values)) > 0.75:
            warn(
                f'A position asked of {self.name} lies far outside the stars that PSFEx fitted, '
                'where its polynomial is not to be trusted. Check that the file is that of this '
                'frame, and that the position is (x, y) in its pixels.',
                PSFWarning,
            )
        with np.errstate(over='ignore', invalid='ignore'):
            return np.tensordot(np.power(values, self.powers).prod(axis=1), self.coefficients, 1)


class PSFExReader(Reader):
    """A table with a PSF_MASK column, and the keywords in its header or in further columns."""

    description = 'a PSFEx model'

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for the column of images."""
        return isinstance(hdu, fits.BinTableHDU) and any(
            str(header_value(hdu.header, key)).upper() == 'PSF_MASK'
            for key in hdu.header
            if re.fullmatch(r'TTYPE\d+', key)
        )

    def samples(self) -> FloatArray | Variation:
        """Read the polynomial."""
        variables = self._variables()
        degrees = {
            each.group: self.count(f'POLDEG{each.group}', 0, _MAX_DEGREE) for each in variables
        }
        powers = _list_powers([each.group for each in variables], degrees)
        coefficients = self._coefficients(len(powers))
        by_axis = {each.axis: each for each in variables if each.axis is not None}
        if len(powers) == 1 or not by_axis:
            return np.array(coefficients[0])
        x, y = (by_axis[axis].zero if axis in by_axis else 0.0 for axis in (0, 1))
        sides = [by_axis[axis].frame_side if axis in by_axis else 0 for axis in (1, 0)]
        shape = tuple(sides) if all(sides) else None
        return Variation(_Polynomial(coefficients, powers, variables, self.name), (x, y), shape)

    def oversampling(self) -> float:
        """Invert PSF_SAMP, the step between samples in pixels."""
        return 1 / self.positive('PSF_SAMP')

    def kind(self) -> str:
        """Return 'effective': the model is fitted to the pixels of stars."""
        return 'effective'

    def center(self, shape: Shape) -> tuple[float, float]:
        """Return the middle sample, which for an even size is the upper of two."""
        return shape[1] // 2, shape[0] // 2

    def value(self, key: str) -> Any:
        """Return a keyword from its column, or else from the header."""
        value = self._row[key] if key in self._row else super().value(key)
        return value.item() if isinstance(value, np.generic) else value

    @cached_property
    def _row(self) -> dict[str, Any]:
        """The cells of the row that was asked for; a merged file has one for each chip."""
        with reading(self.name):
            table = self.hdu.data
            count = len(table)
        if count == 0:
            raise ValueError(f'The table of {self.name} has no row. Run PSFEx again.')
        index = self.choose_plane(count, 'rows')
        with reading(self.name):
            return {name.upper(): table[name][index] for name in table.names}

    def _variables(self) -> list[_Variable]:
        """Read what the polynomial depends on."""
        if self.value('POLDEG1') == 0 and not self.value('POLDEG2'):
            return []  # A merged table leaves the other cells of a constant model blank.
        if self.value('POLNAXIS') is None:
            numbers = [n for n in range(1, _MAX_VARIABLES + 1) if self.value(f'POLNAME{n}')]
        else:
            numbers = list(range(1, self.count('POLNAXIS', 0, _MAX_VARIABLES) + 1))
        return [self._variable(number) for number in numbers]

    def _variable(self, number: int) -> _Variable:
        """Read one variable."""
        name = self.value(f'POLNAME{number}')
        if not isinstance(name, str):
            raise self.bad_keyword(f'POLNAME{number}', 'a name such as X_IMAGE')
        match = _PIXEL_AXIS.fullmatch(name.strip().upper())
        zero, scale = self.number(f'POLZERO{number}'), self.positive(f'POLSCAL{number}')
        group = self.count(f'POLGRP{number}', 1, _MAX_VARIABLES)
        if match is None:
            self.notes.append(f'It depends on {name.strip()}, which is held at {zero:g}.')
            return _Variable(None, zero, scale, group)
        return _Variable('XY'.index(match[1]), zero - 1, scale, group)

    def _coefficients(self, terms: int) -> FloatArray:
        """Read one image for each term."""
        cell = np.asarray(self._row.get('PSF_MASK'))
        if cell.ndim == 1:  # The column has no TDIM.
            ny, nx = (self.count(f'PSFAXIS{axis}', 1, cell.size) for axis in (2, 1))
            cell = cell.reshape(-1, ny, nx) if cell.size % (ny * nx) == 0 else cell
        cube = cell[np.newaxis] if cell.ndim == 2 else cell
        if cube.dtype.kind == 'f' and cube.ndim == 3:
            cube = self._without_padding(cube, terms)
        if cube.dtype.kind != 'f' or cube.ndim != 3 or len(cube) != terms:
            raise ValueError(
                f'The PSF_MASK of {self.name} must hold {terms} images, one for each term of its '
                f'polynomial, but is {cell.dtype.name} of shape {cell.shape}. Correct its POL '
                'keywords, or run PSFEx again.'
            )
        check_limit('max_psf_file_size', max(cube.shape[1:]), self.name)
        with np.errstate(invalid='ignore'):
            return cube.astype(float)

    def _without_padding(self, cube: FloatArray, terms: int) -> FloatArray:
        """Crop a row of a merged table, which is padded at its far ends to the largest row."""
        ny, nx = (
            None if self.value(key) is None else self.count(key, 0, 2**31) or None
            for key in ('PSFAXIS2', 'PSFAXIS1')
        )
        is_padding = (cube == 0) | np.isnan(cube)
        if is_padding[terms:].all():
            cube, is_padding = cube[:terms], is_padding[:terms]
        is_padding[:, :ny, :nx] = True
        return cube[:, :ny, :nx] if is_padding.all() else cube


def _list_powers(groups: list[int], degrees: dict[int, int]) -> list[tuple[int, ...]]:
    """List each term's powers, the first variable fastest, within the degree of each group."""
    ranges = [range(degrees[group] + 1) for group in reversed(groups)]
    return [
        powers
        for powers in (backwards[::-1] for backwards in product(*ranges))
        if all(
            sum(power for power, own in zip(powers, groups, strict=True) if own == group) <= degree
            for group, degree in degrees.items()
        )
    ]
