import numpy as np
import pytest

from dkomatch.core.moments import measure_fwhm
from tests.psf.helpers import gaussian, moffat


@pytest.mark.parametrize(('fwhm', 'beta'), [(2.5, 3), (4, 1.5), (11.3, 2.5)])
def test_wings_do_not_widen_the_fwhm(fwhm, beta):
    assert measure_fwhm(moffat(41, fwhm, beta)) == pytest.approx(fwhm, rel=0.015)


def test_an_ellipse_between_pixels_has_the_geometric_mean():
    psf = gaussian((31, 41), 3, 1.4, center=(22.5, 13.4))
    assert measure_fwhm(psf) == pytest.approx(2.3548 * np.sqrt(3 * 1.4), rel=0.005)
