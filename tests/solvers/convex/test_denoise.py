import numpy as np
import pytest

from dkomatch.datasets import make_moffat_psf
from dkomatch.solvers.convex.denoise import denoise

PSF = make_moffat_psf(1.8, 0.7, 30, size=41)


@pytest.mark.parametrize('fraction_of_peak', [1e-3, 1e-2])
def test_most_noise_goes_and_the_rest_is_known(fraction_of_peak):
    noise = np.random.default_rng(0).normal(0, fraction_of_peak * PSF.max(), PSF.shape)
    noise -= noise.mean()
    smooth, left = denoise(PSF + noise, np.linalg.norm(noise))
    error = np.linalg.norm(smooth - PSF)
    assert error < 0.4 * np.linalg.norm(noise)
    assert left == pytest.approx(error, rel=0.3)
    assert smooth.max() == pytest.approx(PSF.max(), rel=3 * fraction_of_peak)
    assert smooth.sum() == pytest.approx(1, abs=1e-12)


def test_a_clean_psf_is_unchanged():
    np.testing.assert_array_equal(denoise(PSF, 0)[0], PSF)
