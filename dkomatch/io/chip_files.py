"""Finding the HDU of a chip in a file that accompanies an image, such as its PSFs or its mask."""

from dkomatch.core.types import PathLike
from dkomatch.io.fits_files import open_fits, parse_hdu, split_hdu


def spec_of_chip(spec: PathLike, label: str) -> PathLike:
    """
    Return ``file.fits[HDU]`` for the chip with a label such as ``SCI,2`` or ``ccd01``.

    The HDU has the chip's name and version, or else is the only one of its version. A file without
    such an HDU, or one whose HDU is chosen already, is returned as it is.
    """
    path, chosen = split_hdu(spec)
    if chosen is not None:
        return spec
    key = parse_hdu(label)
    with open_fits(path) as hdus:
        found = [
            (index, hdu.name.upper(), hdu.ver)
            for index, hdu in enumerate(hdus)
            if hdu.header.get('NAXIS', 0) >= 2
        ]
    if isinstance(key, int):
        rows = [row for row in found if row[0] == key]
    elif isinstance(key, str):
        rows = [row for row in found if row[1] == key.upper()]
    else:
        rows = [row for row in found if row[2] == key[1]]
        rows = [row for row in rows if row[1] == key[0].upper()] or rows
    return f'{spec}[{rows[0][0]}]' if len(rows) == 1 and len(found) > 1 else spec
