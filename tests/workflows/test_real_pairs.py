import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import sigma_clip

from dkomatch import align_images, subtract_files


def test_resampled_decam_frames_are_whitened_to_their_variance(real_data, tmp_path):
    paths = [real_data / 'images' / f'decam_i_{night}.fits' for night in ('04c', '04e')]
    result = subtract_files(*paths, tmp_path / 'net.fits', method='convex', whiten=True)
    with fits.open(tmp_path / 'net.fits') as hdus:
        chi = sigma_clip(np.ma.masked_invalid(hdus[0].data / np.sqrt(hdus['UNCERT'].data)), 4)
    assert result.scale == pytest.approx(1, abs=0.05)
    assert chi.var() == pytest.approx(1, abs=0.05)
    assert abs(np.mean(chi[1:] * chi[:-1])) < 0.05
    assert abs(np.mean(chi[:, 1:] * chi[:, :-1])) < 0.05


def test_a_rotated_crop_of_a_real_frame_is_put_back(real_data):
    image = fits.getdata(real_data / 'images' / 'toros_eso085_a.fits')[:400, :400].astype(float)
    (aligned,) = align_images(image, np.rot90(image[37:, 21:]))
    inner = np.s_[50:-10, 40:-10]
    assert (
        np.linalg.norm((aligned - image)[inner])
        < 0.02 * image[inner].std() * image[inner].size ** 0.5
    )
