import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from dkomatch.io.containers import as_image
from dkomatch.workflows.recipe import Recipe

IMAGES = [as_image(fits.PrimaryHDU(np.ones((4, 6)), fits.Header({'GAIN': 2})), n) for n in 'ab']


@pytest.mark.parametrize(
    ('options', 'named'),
    [
        ({'gain': -1}, '--gain'),
        ({'gain': [1, 2, 3]}, '--gain'),
        ({'saturation': np.nan}, '--saturation'),
        ({'stamp_size': 20}, '--stamp-size'),
        ({'max_negative_weight': -0.1}, '--max-negative-weight'),
        ({'max_negative_weight': 0.1, 'method': 'dko'}, '--max-negative-weight'),
        ({'tolerance': 0}, '--tolerance'),
        ({'psfs': ['stars', 'gaussian:-3']}, '--psf'),
        ({'psfs': ['stars', 'moffat:3:0.5']}, '--psf'),
        ({'psfs': ['star', 'stars']}, '--psf'),
        ({'target': 'stars'}, '--target'),
        ({'refine': 'yes'}, 'refine'),
        ({'refine': True, 'kernels': 'kernels.fits'}, 'refine'),
    ],
)
def test_a_bad_value_gets_an_error_that_names_its_option(options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        Recipe(**options).check(2)


def test_a_value_serves_all_images_or_one_each():
    first, second = Recipe(saturation=5e4, gain=[None, 3]).apply_to(IMAGES)
    assert (first.saturation, second.saturation, first.gain, second.gain) == (5e4, 5e4, 2, 3)


def test_a_mask_is_an_array_or_a_file(tmp_path):
    flags = np.eye(4, 6, dtype='i2') * 8
    fits.writeto(tmp_path / 'mask.fits', flags)
    recipe = Recipe(mask=[flags > 0, tmp_path / 'mask.fits'])
    for image in recipe.apply_to(IMAGES):
        assert_array_equal(image.load().mask, flags > 0)
    assert recipe.input_paths() == [tmp_path / 'mask.fits']


@pytest.mark.parametrize('mask', [np.zeros((6, 4)), np.ones((4, 6))], ids=['shape', 'all'])
def test_a_mask_that_cannot_be_meant_is_refused(mask):
    with pytest.raises(ValueError, match='--mask'):
        Recipe(mask=mask).apply_to(IMAGES)
