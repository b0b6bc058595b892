"""Tiny Tim's models of the Hubble Space Telescope."""

from typing import Any

from dkomatch.psf.formats.base import Reader, is_image_with


class TinyTimReader(Reader):
    """A model whose PIXSCALE is that of its samples, and which may be subsampled."""

    description = 'a Tiny Tim model'

    @staticmethod
    def recognizes(hdu: Any) -> bool:
        """Look for the scale, with the aberrations or the position that Tiny Tim records."""
        return any(is_image_with(hdu, 'PIXSCALE', key) for key in ('X_COMA', 'X_PSF'))

    def kind(self) -> str:
        """Return 'optical': each sample holds the light of its own area."""
        if 'diffusion' in ' '.join(map(str, self.value('COMMENT') or ())).lower():
            self.notes.append('The charge diffusion that its header describes is not applied.')
        return 'optical'
