import numpy as np
import pytest
from astropy.io import fits

from dkomatch import match_files
from dkomatch.datasets import make_galaxy_bands


def test_three_telescopes_give_one_galaxy_with_its_true_fluxes(tmp_path):
    paths = []
    for band, image in make_galaxy_bands().items():
        paths.append(tmp_path / f'{band}.fits')
        image.write(paths[-1])
    psfs = [f'gaussian:{fwhm}arcsec' for fwhm in (8, 3, 5)]
    result = match_files(paths, tmp_path / 'out', align=True, psfs=psfs)
    radius = np.hypot(*(np.indices((150, 150)) - 74.5))
    total, core = (
        np.array([fits.getdata(path)[radius < limit].sum() for path in result.paths])
        for limit in (22, 3)
    )
    assert total == pytest.approx([60, 100, 5], rel=0.02)
    assert core / core[0] == pytest.approx(np.array([60, 100, 5]) / 60, rel=0.01)
