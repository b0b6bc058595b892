import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import QTable, Table
from numpy.testing import assert_allclose

from dkomatch.io.containers import as_image
from dkomatch.io.star_list import star_positions
from tests.workflows.scenes import make_wcs

WCS = make_wcs()
IMAGE = as_image(NDData(np.zeros((60, 80)), wcs=WCS), 'a.fits')
STARS = np.array([(70.5, 10.25), (3.0, 50.0)])
SKY = WCS.pixel_to_world(*STARS.T)


@pytest.mark.parametrize(
    'stars',
    [
        STARS,
        [*STARS.tolist(), (10, 70), (np.nan, 3)],
        Table(STARS, names=['x_centroid', 'y_centroid']),
        Table(STARS + 1, names=['X_IMAGE', 'Y_IMAGE']),
        Table({'RA': SKY.ra.deg, 'Dec': SKY.dec.deg}),
        QTable({'ra': SKY.ra.to('hourangle'), 'dec': SKY.dec.to('rad')}),
        SKY,
    ],
)
def test_every_form_gives_the_stars_on_the_image(stars):
    assert_allclose(star_positions(stars, IMAGE), STARS, atol=1e-5)


@pytest.mark.parametrize('suffix', ['.csv', '.ecsv', '.fits'])
def test_tables_in_files(suffix, tmp_path):
    Table(STARS, names=['x', 'y']).write(tmp_path / f'stars{suffix}')
    assert_allclose(star_positions(tmp_path / f'stars{suffix}', IMAGE), STARS)


@pytest.mark.parametrize(
    'text',
    [
        'x y\n70.5 10.25\n3 50\n',
        '\ufeffX,Y\r\n70.5,10.25\r\n3,50\r\n',
        '#   1 X_IMAGE\n#   2 Y_IMAGE\n71.5 11.25\n4 51\n',
    ],
)
def test_plain_text(text, tmp_path):
    (tmp_path / 'stars.txt').write_bytes(text.encode())
    assert_allclose(star_positions(tmp_path / 'stars.txt', IMAGE), STARS)


@pytest.mark.parametrize(
    ('stars', 'reason'),
    [
        ([(500, 500)], 'lies on a.fits'),
        ([1, 2, 3], r'row \(x, y\)'),
        (Table({'a': [1], 'b': [2]}), 'but has a, b'),
        (Table({'x': ['one'], 'y': [2]}), 'column x'),
        ('missing.csv', 'no file'),
    ],
)
def test_errors_name_the_option(stars, reason):
    with pytest.raises((ValueError, OSError), match=reason) as caught:
        star_positions(stars, IMAGE)
    assert '--stars' in str(caught.value)


def test_sky_positions_need_a_wcs():
    with pytest.raises(ValueError, match='no WCS'):
        star_positions(SKY, as_image(np.zeros((9, 9)), 'b'))
