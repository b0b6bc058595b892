import numpy as np
import pytest
from astropy.nddata import CCDData
from scipy import ndimage

from dkomatch.core.moments import adaptive_moments, covariance_to_shape
from dkomatch.datasets import make_demo_pair


@pytest.fixture(scope='module')
def pair():
    return make_demo_pair()


def test_stars_are_crossed_scaled_and_offset_as_documented(pair):
    y, x = ndimage.maximum_position(pair[1].data)
    line, continuum = (
        frame.data[y - 12 : y + 13, x - 12 : x + 13].astype(float) - sky
        for frame, sky in zip(pair, (80, 300), strict=True)
    )
    first, second = adaptive_moments(line), adaptive_moments(continuum)
    assert covariance_to_shape(first.covariance)[1:] == pytest.approx((0.55, 135), rel=0.03)
    assert covariance_to_shape(second.covariance)[1:] == pytest.approx((0.65, 35), rel=0.03)
    assert second.center - first.center == pytest.approx([0.4, -0.3], abs=0.03)
    assert line.sum() / continuum.sum() == pytest.approx(0.4, rel=0.03)


def test_only_the_line_frame_has_the_nebula(pair):
    line, continuum = (np.percentile(frame.data[170:230, 170:230], 30) for frame in pair)
    assert line > 80 + 10
    assert continuum == pytest.approx(300, abs=10)


def test_uncertainty_is_the_noise(pair):
    for frame in pair:
        deviation = (frame.data - frame.uncertainty.array**2) / frame.uncertainty.array
        assert deviation.std() == pytest.approx(1, rel=0.01)


def test_frames_survive_fits(pair, tmp_path):
    pair[0].write(tmp_path / 'line.fits')
    back = CCDData.read(tmp_path / 'line.fits')
    np.testing.assert_array_equal(back.data, pair[0].data)
    assert back.wcs.proj_plane_pixel_scales()[0].to_value('arcsec') == pytest.approx(0.8)
    assert (back.unit, back.meta['FILTER']) == ('adu', '[O III]')
