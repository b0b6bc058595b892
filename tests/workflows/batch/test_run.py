import errno
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits

from dkomatch import PSF, conf, match_batch, match_files
from dkomatch.cli.main import main
from dkomatch.io.work_folder import work_folder
from dkomatch.workflows.batch import job as batch_job
from dkomatch.workflows.batch.manifest import read_manifest
from dkomatch.workflows.batch.record import fingerprint
from dkomatch.workflows.batch.summary import check_summary, write_summary
from tests.workflows.batch.scenes import assert_whole, read_summary, write_inputs, write_manifest
from tests.workflows.scenes import COVARIANCES, draw

distributed = pytest.importorskip('distributed')


@pytest.fixture(scope='module')
def scheduler():
    """The address of a cluster whose worker is in this process, and so sees what a test patches."""
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol='tcp',
        host='127.0.0.1',
        scheduler_kwargs={'dashboard_address': '127.0.0.1:0', 'dashboard': False},
    ) as cluster:
        yield cluster.scheduler_address


@pytest.fixture
def run(tmp_path, scheduler, blank_report):
    """Run a manifest, and return the status of its jobs."""
    write_inputs(tmp_path, 'a', 'c')

    def run(manifest, **options):
        return list(match_batch(manifest, scheduler=scheduler, **options)['status'])

    return run


def test_a_bad_frame_fails_alone_and_the_rest_equals_match_files(run, tmp_path):
    (tmp_path / 'text.fits').write_text('not an image')
    manifest = write_manifest(tmp_path, 'text', 'a', 'missing', 'c')
    assert run(manifest) == ['failed', 'done', 'failed', 'done']
    assert_whole(tmp_path, 'c')
    images, psfs = ([tmp_path / f'{p}{n}.fits' for n in 'ab'] for p in ('', 'p'))
    alone = match_files(images, tmp_path / 'alone', psfs=psfs, method='tikhonov')
    assert np.array_equal(fits.getdata(alone.paths[0]), fits.getdata(tmp_path / 'a/a_matched.fits'))
    text, good, missing, _ = read_summary(tmp_path)
    assert (good['row'], good['images'], good['error']) == ('3', 'a.fits | b.fits', '')
    assert float(good['mismatch']) == pytest.approx(alone.quality.mismatch, rel=1e-5)
    assert 'text.fits is not a FITS file' in text['error']
    assert 'missing.fits does not exist' in missing['error']
    assert missing['mismatch'] == ''


def test_finished_jobs_are_skipped_and_keep_their_metrics(run, tmp_path):
    manifest = write_manifest(tmp_path, 'a')
    assert run(manifest, tolerance=1e-9) == ['done']
    (first,) = read_summary(tmp_path)
    assert first['converged'] == 'False'
    assert 'tolerance' in first['warnings']
    assert run(write_manifest(tmp_path, 'c', 'a'), tolerance=1e-9) == ['done', 'skipped']
    assert read_summary(tmp_path)[1] == first | {'row': '3', 'status': 'skipped'}
    assert run(manifest, tolerance=1e-9, overwrite=True) == ['done', 'done']


def test_a_tree_that_was_moved_is_still_finished(run, tmp_path, tmp_path_factory):
    run(write_manifest(tmp_path, 'a'))
    moved = shutil.copytree(tmp_path, tmp_path_factory.mktemp('elsewhere') / 'tree')
    assert run(moved / 'night.csv') == ['skipped']


@pytest.mark.parametrize('change', ['a.fits', 'pb.fits', 'method', 'output'])
def test_a_changed_job_is_run_again(run, tmp_path, change):
    manifest = write_manifest(tmp_path, 'a')
    run(manifest)
    if change == 'method':
        write_manifest(tmp_path, 'a', method='convex')
    elif change == 'output':
        (tmp_path / 'a/b_matched.fits').unlink()
    else:
        os.utime(tmp_path / change, (1e9, 1e9))
    assert run(manifest) == ['done']
    assert run(manifest) == ['skipped']
    assert_whole(tmp_path, 'a')


def test_the_fingerprint_follows_a_target(tmp_path):
    manifest = write_manifest(tmp_path, 'a', method='convex')
    targets = [PSF.gaussian(6), PSF.gaussian(6), PSF.gaussian(6.1), tmp_path / 'pb.fits', None]
    digests = [fingerprint(*read_manifest(manifest, target=target)) for target in targets]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 4


@pytest.mark.parametrize('history', ['foreign', 'edited', 'damaged record', 'other manifest'])
def test_files_of_others_are_replaced_only_on_request(run, tmp_path, history):
    manifest, path = write_manifest(tmp_path, 'a'), tmp_path / 'a/a_matched.fits'
    if history == 'other manifest':
        run(write_manifest(tmp_path, 'a', method='pypher', name='other.csv'))
    elif history != 'foreign':
        run(manifest)
    if history == 'damaged record':
        (tmp_path / 'a/.dkomatch-batch.json').write_text('{"outp')
    elif history != 'other manifest':
        path.parent.mkdir(exist_ok=True)
        path.write_text('precious')
    before = path.read_bytes()
    assert run(manifest) == ['failed']
    assert '--overwrite' in read_summary(tmp_path)[0]['error']
    assert path.read_bytes() == before
    assert run(manifest, overwrite=True) == ['done']
    assert_whole(tmp_path, 'a')


@pytest.mark.parametrize('name', ['.dkomatch-batch.json', 'b_matched.fits', 'report.png'])
def test_a_job_stopped_among_its_renamings_is_redone(run, tmp_path, monkeypatch, name):
    run(write_manifest(tmp_path, 'a', method='pypher'))
    manifest, link = write_manifest(tmp_path, 'a'), os.link
    before = {path: path.read_bytes() for path in (tmp_path / 'a').iterdir()}

    def stop(source, target):
        if target == tmp_path / 'a' / name:
            raise OSError(errno.ENOSPC, 'No space left on device')
        return link(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, 'link', stop)
        assert run(manifest) == ['failed']
    assert f'a/{name}: No space' in read_summary(tmp_path)[0]['error']
    assert {path: path.read_bytes() for path in (tmp_path / 'a').iterdir()} == before
    stage = tmp_path / 'a/.partial-batch-killed'
    stage.mkdir()
    (stage / 'half.fits').touch()
    assert run(manifest) == ['done']
    assert_whole(tmp_path, 'a')


def test_a_file_that_appears_during_the_job_is_kept(run, tmp_path, monkeypatch):
    def match_and_intrude(*arguments, **options):
        (tmp_path / 'a/kernels.fits').write_text('precious')
        return match_files(*arguments, **options)

    monkeypatch.setattr(batch_job, 'match_files', match_and_intrude)
    assert run(write_manifest(tmp_path, 'a')) == ['failed']
    assert (tmp_path / 'a/kernels.fits').read_text() == 'precious'


def test_results_of_a_replaced_image_are_kept_and_named(run, tmp_path):
    manifest = write_manifest(tmp_path, 'a')
    run(manifest)
    manifest.write_text(manifest.read_text().replace('\na.fits', '\nc.fits'))
    assert run(manifest) == ['done']
    assert (tmp_path / 'a/a_matched.fits').exists()
    assert 'no part of this match: a_matched.fits' in read_summary(tmp_path)[0]['warnings']


def test_a_job_may_read_the_kernels_in_its_own_folder(run, tmp_path):
    manifest = write_manifest(tmp_path, 'a')
    run(manifest)
    before = (tmp_path / 'a/kernels.fits').stat().st_mtime_ns
    manifest.write_text('image1,image2,kernels,output_dir\na.fits,b.fits,a/kernels.fits,a')
    assert [run(manifest), run(manifest)] == [['done'], ['skipped']]
    assert (tmp_path / 'a/kernels.fits').stat().st_mtime_ns == before


def test_limits_reach_the_workers(run, tmp_path):
    (job,) = read_manifest(write_manifest(tmp_path, 'a'))
    outcome = batch_job.run_job(job, {'max_stamp_size': 9}, attempt='first', overwrite=False)
    assert 'past the limit of 9' in outcome.error
    assert conf.max_stamp_size > 9


@pytest.mark.parametrize(
    ('rows', 'message'),
    [
        ('a.fits,b.fits,x\nc.fits,d.fits,y/../X/', 'rows 2 and 3: both would write to'),
        ('n1/a.fits,b.fits\nn2/a.fits,b.fits', 'rows 2 and 3: both would write to'),
        ('a.fits,b.fits,x\nx/a_matched.fits[0],c.fits,y', 'row 2: .* an input of row 3'),
        ('x/b_matched.fits,b.fits,x', 'row 2: .* an input of row 2'),
    ],
)
def test_clashes_are_refused_before_any_work(tmp_path, rows, message):
    (tmp_path / 'night.csv').write_text(f'image1,image2,output_dir\n{rows}')
    with pytest.raises(ValueError, match=message):
        match_batch(tmp_path / 'night.csv', overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ['night.csv']


def test_a_file_with_the_name_of_the_summary_is_kept(tmp_path):
    (tmp_path / 'night_summary.csv').write_text('seeing,airmass')
    with pytest.raises(FileExistsError, match='night_summary'):
        match_batch(write_manifest(tmp_path, 'a'))
    assert (tmp_path / 'night_summary.csv').read_text() == 'seeing,airmass'


@pytest.mark.parametrize(
    ('encoding', 'delimiter'), [('utf-16', '\t'), ('cp1252', ';'), ('utf-8-sig', '","')]
)
def test_a_summary_that_a_spreadsheet_has_saved_again_is_replaced(tmp_path, encoding, delimiter):
    (job,) = read_manifest(write_manifest(tmp_path, 'é'))
    path, quote = tmp_path / 'night_summary.csv', '"' * ('"' in delimiter)
    write_summary(path, {job: batch_job.Outcome('unfinished')})
    lines = path.read_text('utf-8-sig').splitlines()
    text = ''.join(f'{quote}{line.replace(",", delimiter)}{quote}\r\n' for line in lines)
    path.write_bytes(text.encode(encoding))
    check_summary(path, overwrite=False)
    path.write_bytes(text.replace('comment', f'comment{delimiter}mine').encode(encoding))
    with pytest.raises(FileExistsError, match='night_summary'):
        check_summary(path, overwrite=False)


def test_new_columns_reach_the_job_and_its_verdict_the_summary(run, tmp_path):
    for seed, (name, factor) in enumerate([('a', 1), ('b', 1.5)]):
        places = [(x, y) for x in range(20, 150, 36) for y in range(20, 150, 36)]
        image = draw(factor * COVARIANCES[0], places, [1e5] * 16, shape=(150, 150), seed=seed)
        fits.writeto(tmp_path / f'{name}.fits', image, overwrite=True)
    manifest = tmp_path / 'night.csv'
    manifest.write_text(
        'image1,image2,psf1,psf2,output_dir,grid,gain\n'
        'a.fits,b.fits,pa.fits,pb.fits,right,off,1\n'
        'a.fits,b.fits,gaussian:6,gaussian:3,wrong,n/a,'
    )
    assert run(manifest) == ['done', 'done']
    right, wrong = read_summary(tmp_path)
    assert (right['check'], wrong['check']) == ('passed', 'failed')
    assert float(wrong['residual']) > 10 * float(right['residual'])


def test_a_batch_leaves_the_work_of_a_running_one_alone(tmp_path):
    pytest.importorskip('fcntl')
    (job,) = read_manifest(write_manifest(tmp_path, 'a'))
    with work_folder(tmp_path / 'a/.partial-batch-running'):
        (tmp_path / 'a/.partial-batch-killed').mkdir()
        batch_job.clean_up(job)
        assert [path.name for path in job.folder.iterdir()] == ['.partial-batch-running']
    assert not list(job.folder.iterdir())


def test_text_stays_text_in_the_summary(tmp_path, scheduler):
    manifest = tmp_path / 'night.csv'
    manifest.write_text('image1,image2,output_dir,comment\n=é.fits,b.fits,@x,-1;+2', 'utf-8')
    assert match_batch(manifest, scheduler=scheduler)['comment'][0] == '-1;+2'
    (job,) = read_summary(tmp_path)
    cells = [job[name] for name in ('images', 'output_dir', 'comment')]
    assert cells == ["'=é.fits | b.fits", "'@x", "'-1;'+2"]
    assert (tmp_path / 'night_summary.csv').read_bytes().startswith(b'\xef\xbb\xbf')


@pytest.mark.parametrize(
    'options',
    [{'workers': 0}, {'scheduler': ''}, {'scheduler': 'x', 'workers': 2}, {'method': 'magic'}],
)
def test_bad_arguments(tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        match_batch(write_manifest(tmp_path, 'a'), **options)


def test_the_command(run, tmp_path, scheduler, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    manifest = str(write_manifest(tmp_path, 'a', method='').relative_to(tmp_path.parent))
    words = ['batch', manifest, '--scheduler', scheduler, '--method', 'convex']
    assert main([*words, '--target', 'gaussian:7']) == 0
    assert capsys.readouterr().out.startswith('1 done, 0 skipped as finished, 0 failed')
    peak = fits.getdata(tmp_path / 'a/a_matched.fits').max() - 100
    assert peak == pytest.approx(1e5 * 4 * np.log(2) / (np.pi * 7**2), rel=0.02)

    write_manifest(tmp_path, 'a', 'missing', method='')
    assert main([*words, '--target', 'gaussian:7']) == 1
    out, err = capsys.readouterr()
    assert out.startswith('0 done, 1 skipped as finished, 1 failed')
    assert err.startswith('dkomatch: error: row 3: ')
    assert err.count('\n') == 1
