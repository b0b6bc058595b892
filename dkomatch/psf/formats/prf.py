"""The pixel response functions of TESS, Kepler and Spitzer: effective PSFs, finely sampled."""

from typing import Any

from dkomatch.core.types import FloatArray, Shape
from dkomatch.io.headers import header_number
from dkomatch.psf.checks import check_pixels, find_center
from dkomatch.psf.formats.base import Reader, is_image_with
from dkomatch.psf.resample import to_square_samples


class PRFReader(Reader):
    """A PRF, whose alternate WCS ``P`` counts detector pixels."""

    description = 'a pixel response function'

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for PRF_RES, or a step of under a pixel. NSAMP alone can count reads."""
        step = header_number(hdu.header, 'CDELT1P') or 0
        return is_image_with(hdu, 'PRF_RES') or (is_image_with(hdu, 'CRPIX1P') and 0 < step < 1)

    def oversampling(self) -> float | None:
        """Read NSAMP, or else the step in detector pixels."""
        if 'NSAMP' in self.header:
            return self.positive('NSAMP')
        return 1 / self.positive('CDELT1P') if 'CDELT1P' in self.header else None

    def scale_tolerance(self) -> float:
        """Return 10% for PRF_RES: it is nominal, 21.15″ a pixel where TESS frames have 20.3″."""
        return 0.1 if 'PRF_RES' in self.header else super().scale_tolerance()

    def kind(self) -> str:
        """Return 'effective': a PRF is the response of a whole pixel."""
        return 'effective'

    def center(self, shape: Shape) -> tuple[float, float] | None:
        """Return the reference pixel."""
        if 'CRPIX1P' not in self.header:
            return None
        return self.number('CRPIX1P') - 1, self.number('CRPIX2P') - 1


class SpitzerPRFReader(Reader):
    """A PRF for MOPEX and APEX, with PRFXRSMP and PRFYRSMP samples along a detector pixel."""

    description = 'a Spitzer pixel response function'

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for the oversampling."""
        return is_image_with(hdu, 'PRFXRSMP')

    def samples(self) -> FloatArray:
        """Read the image, on square samples."""
        samples, factors = self.chosen_plane(), self._factors()
        if factors[0] == factors[1]:
            return samples
        center = find_center(check_pixels(samples, self.name))
        return to_square_samples(samples, center, factors, self.name)

    def oversampling(self) -> float:
        """Return that of the finer axis."""
        return max(self._factors())

    def kind(self) -> str:
        """Return 'effective': a PRF is the response of a whole pixel."""
        return 'effective'

    def _factors(self) -> tuple[float, float]:
        along_y = 'PRFYRSMP' if 'PRFYRSMP' in self.header else 'PRFXRSMP'
        return self.positive('PRFXRSMP'), self.positive(along_y)
