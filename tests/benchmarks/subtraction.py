"""What a subtraction leaves of the stars of real frames, beside ois if that is installed."""

import warnings
from importlib.util import find_spec

import numpy as np
from astropy.io import fits

import dkomatch
from tests.benchmarks.measure import real_data

#: Two frames, the grid, and the side of ois' kernel.
PAIRS = {
    'TOROS': ('toros_eso085_a', 'toros_eso085_b', (4, 4), 11),
    'DECam i': ('decam_i_04c', 'decam_i_04e', None, 21),
}
MOST_STARS = 30
SATURATION = 55000


def share_left(difference, image, epsf):
    """Return the median, over the brightest half of the stars, of the share that is left."""
    half = len(epsf.data) // 4
    brightest = np.argsort(-epsf.fluxes)[: min(len(epsf.fluxes) // 2, MOST_STARS)]

    def norm(array, x, y):
        stamp = array[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
        return np.linalg.norm(np.nan_to_num(stamp - np.nanmedian(stamp[[0, -1]])))

    stars = epsf.positions[brightest].round().astype(int)
    return np.median([norm(difference, x, y) / norm(image, x, y) for x, y in stars])


def differences(images, grid, size):
    yield 'unmatched', images[0] - images[1]
    yield 'dkomatch', dkomatch.subtract(*images).difference
    if grid:
        yield f'dkomatch, grid {grid}', dkomatch.subtract(*images, grid=grid).difference
    if find_spec('ois'):
        from ois import optimal_system

        saturated = (images > SATURATION).any(axis=0)
        masked = [np.ma.array(image, mask=saturated) for image in images]
        for method, options in [('Bramich', {}), ('AdaptiveBramich', {'poly_degree': 1})]:
            if grid or not options:
                found = optimal_system(*masked, (size, size), 0, method, **options)
                yield f'ois, {method}', np.ma.filled(found[0], np.nan)


def run():
    warnings.simplefilter('ignore', dkomatch.PSFWarning)
    for title, (*names, grid, size) in PAIRS.items() if (folder := real_data()) else ():
        paths = [folder / 'images' / f'{name}.fits' for name in names]
        images = np.array([fits.getdata(path) for path in paths], dtype=float)
        epsf = dkomatch.build_epsfs(*images)[0]
        for name, difference in differences(images, grid, size):
            print(f'{title:<9}{name:<26}{share_left(difference, images[0], epsf):6.1%}')
