"""The pixel response functions of TESS and Kepler: effective PSFs, finely sampled."""

from typing import Any

from dkomatch.core.types import Shape
from dkomatch.io.headers import header_number
from dkomatch.psf.formats.base import Reader, is_image_with


class PRFReader(Reader):
    """A PRF, whose alternate WCS ``P`` counts detector pixels."""

    description = 'a pixel response function'

    @staticmethod
    def recognises(hdu: Any) -> bool:
        """Look for PRF_RES, or a step of under a pixel. NSAMP alone can count reads."""
        step = header_number(hdu.header, 'CDELT1P') or 0
        return is_image_with(hdu, 'PRF_RES') or (is_image_with(hdu, 'CRPIX1P') and 0 < step < 1)

    def oversampling(self) -> float | None:
        """Read NSAMP, or else the step in detector pixels."""
        if 'NSAMP' in self.header:
            return self.positive('NSAMP')
        return 1 / self.positive('CDELT1P') if 'CDELT1P' in self.header else None

    def kind(self) -> str:
        """Return 'effective': a PRF is the response of a whole pixel."""
        return 'effective'

    def centre(self, shape: Shape) -> tuple[float, float] | None:
        """Return the reference pixel."""
        if 'CRPIX1P' not in self.header:
            return None
        return self.number('CRPIX1P') - 1, self.number('CRPIX2P') - 1
