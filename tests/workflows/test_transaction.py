"""That the jobs on files hand their outputs to the transaction."""

import numpy as np
import pytest
from astropy.io import fits

from dkomatch import ImageWarning, TikhonovMatcher, match_files, subtract_files
from dkomatch.workflows import matching
from tests.workflows.batch.scenes import write_inputs

pytestmark = pytest.mark.usefixtures('blank_report')
FIT = {'psfs': ['pa.fits', 'pb.fits'], 'method': TikhonovMatcher()}


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    write_inputs(tmp_path, 'a', 'c')
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize('overwrite', [False, True])
@pytest.mark.parametrize(
    'job',
    [
        lambda **options: match_files(['a.fits', 'b.fits'], 'out', **options),
        lambda **options: subtract_files(
            'a.fits', 'b.fits', 'out/kernels.fits', scale=1, **options
        ),
    ],
)
def test_a_job_refuses_if_another_finishes_while_it_works(tmp_path, monkeypatch, job, overwrite):
    kernels_for = matching.kernels_for

    def finish_another(*arguments):
        (tmp_path / 'out').mkdir()
        (tmp_path / 'out/kernels.fits').write_text('theirs')
        return kernels_for(*arguments)

    monkeypatch.setattr(matching, 'kernels_for', finish_another)
    with pytest.raises(FileExistsError, match='Another run wrote'):
        job(overwrite=overwrite, **FIT)
    assert [path.read_text() for path in (tmp_path / 'out').iterdir()] == ['theirs']


def test_overwrite_names_what_stays_of_the_earlier_match():
    fits.writeto('w.fits', np.full((48, 44), 0.01, 'f4'))
    match_files(['a.fits', 'b.fits'], 'out', weights=[None, 'w.fits'], **FIT)
    with pytest.warns(ImageWarning, match=r'a_matched\.fits, out.b_matched\.weight\.fits\. '):
        match_files(['c.fits', 'b.fits'], 'out', overwrite=True, **FIT)
    # Frames that were matched with the folder's own kernels belong together.
    with pytest.warns(ImageWarning, match=r'this one: out.b_matched\.weight\.fits\. '):
        match_files(['a.fits', 'b.fits'], 'out', overwrite=True, kernels='out/kernels.fits')
