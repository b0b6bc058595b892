"""A star's sky position in an output is its position in the input."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from photutils.centroids import centroid_2dg, centroid_sources

from dkomatch import match_files, subtract
from dkomatch.datasets import make_moffat_psf, make_star_field
from dkomatch.image.displacement import Displacement
from dkomatch.image.image import Pixels
from dkomatch.io.containers import as_type_of

SIDE = 300
SKY = {'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN', 'CRVAL1': 10.0, 'CRVAL2': 20.0}
MATRICES = {
    'CD': {'CD1_1': -1e-4, 'CD1_2': 2e-5, 'CD2_2': 1e-4},
    'PC': {'CDELT1': -1e-4, 'CDELT2': 2e-4, 'PC1_2': 0.3},
    'CROTA': {'CDELT1': -1e-4, 'CDELT2': 2e-4, 'CROTA2': 25.0},
}


def rotated_wcs(degrees, shift=0):
    cards = {'CDELT1': -1e-4, 'CDELT2': 1e-4, 'CROTA2': degrees}
    return WCS(fits.Header(SKY | cards | {'CRPIX1': 150 + shift, 'CRPIX2': 150}))


@pytest.mark.parametrize('matrix', MATRICES)
def test_a_wcs_follows_an_affine_displacement(matrix):
    header = fits.Header(SKY | MATRICES[matrix] | {'CRPIX1': -400.0, 'CRPIX2': 30.0})
    motion = Displacement((0.4, -1.0), np.array([[1e-3, 4e-3], [-3e-3, 0]]), (50, 60))
    points, data = np.array([(0.0, 0), (200, 10), (30, 150)]), np.zeros((3, 3))
    hdu, ccd = (
        as_type_of(template, Pixels(data), shift=motion)
        for template in (fits.PrimaryHDU(data, header), CCDData(data, wcs=WCS(header), unit='adu'))
    )
    for wcs in (WCS(hdu.header), ccd.wcs):
        found = wcs.all_world2pix(WCS(header).all_pix2world(points, 0), 0)
        np.testing.assert_allclose(found, points + motion.at(points), atol=1e-5)


@pytest.mark.usefixtures('blank_report')
def test_frames_that_are_rotated_against_each_other_keep_their_sky(tmp_path):
    systems = rotated_wcs(0), rotated_wcs(0.3, shift=0.4)
    _, stars = make_star_field(make_moffat_psf(1.4), shape=(SIDE, SIDE), stars=70)
    sky, paths = systems[0].pixel_to_world(stars['x'], stars['y']), []
    for seed, (wcs, sigma) in enumerate(zip(systems, (1.4, 1.9), strict=True)):
        stars['x'], stars['y'] = wcs.world_to_pixel(sky)
        image, _ = make_star_field(
            make_moffat_psf(sigma), shape=(SIDE, SIDE), stars=stars, seed=seed
        )
        paths.append(tmp_path / f'{seed}.fits')
        fits.writeto(paths[-1], image, wcs.to_header())

    def error(data, header):
        x, y = WCS(header).world_to_pixel(sky[:20])
        found = centroid_sources(data - 100, x, y, box_size=11, centroid_func=centroid_2dg)
        return np.hypot(found[0] - x, found[1] - y).max()

    result = match_files(paths, tmp_path / 'out')
    inputs = [fits.PrimaryHDU(*fits.getdata(path, header=True)) for path in paths]
    outputs = [fits.getdata(path, header=True) for path in result.paths]
    outputs += [(hdu.data, hdu.header) for hdu in result.matcher.transform(*inputs)]
    alone = subtract(*inputs, kernels=result.matcher, scale=1e-9, sky=0).difference
    # The stars move by up to 1.4 px, and not quite linearly, since each cell is fitted alone.
    assert max(error(*one) for one in [*outputs, (alone.data, alone.header)]) < 0.2
