from numpy.testing import assert_allclose

from dkomatch import read_psf
from tests.psf.helpers import lopsided, write


def test_a_subsampled_model_is_integrated_over_the_images_pixels(tmp_path):
    samples = lopsided(75, scale=3)
    keys = {'PIXSCALE': 0.01, 'X_COMA': 0.0, 'COMMENT': 'Convolve with a charge diffusion kernel'}
    psf = read_psf(write(tmp_path / 'model.fits', samples, **keys))
    assert_allclose(psf.on_grid(0.05), samples.reshape(15, 5, 15, 5).sum(axis=(1, 3)), atol=1e-13)
    assert 'charge diffusion' in psf.notes[1]
