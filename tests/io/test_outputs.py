import errno
import gzip
import itertools
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from dkomatch import ImageWarning, read_psf
from dkomatch.core.config import check_limit, conf, thread_count
from dkomatch.core.errors import import_extra
from dkomatch.io.inputs import ReadOptions, open_images
from dkomatch.io.outputs import atomic_output, check_outputs, write_together
from tests.io.interrupted import NEW, OLD, contents, prepare, run_with_signal, write_all


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / 'result.fits'
    path.write_text('old')

    def fail_half_way():
        with atomic_output(path) as temporary:
            temporary.write_text('ne')
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_half_way()
    assert [file.read_text() for file in tmp_path.iterdir()] == ['old']


def test_an_input_is_never_replaced_even_through_a_link(tmp_path):
    (tmp_path / 'input').write_text('data')
    (tmp_path / 'link').symlink_to(tmp_path / 'input')
    with pytest.raises(FileExistsError, match='also an input'):
        check_outputs([tmp_path / 'link'], [tmp_path / 'input'], overwrite=True)


def test_an_output_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / 'file').touch()
    with pytest.raises(IsADirectoryError, match='is a folder'):
        check_outputs([tmp_path], overwrite=True)
    with pytest.raises(NotADirectoryError, match='not a folder'):
        check_outputs([tmp_path / 'file' / 'out.fits'], overwrite=True)


def test_a_limit_is_named_and_can_be_raised():
    with pytest.raises(
        ValueError, match=r'psf1 has 2051 px .* 2049.* dkomatch\.conf\.max_stamp_size'
    ):
        check_limit('max_stamp_size', 2051, 'psf1')
    with conf.set_temp('max_stamp_size', 3000):
        assert check_limit('max_stamp_size', 2051, 'psf1') is None


def test_the_thread_count_can_be_set():
    with conf.set_temp('n_threads', 7):
        assert thread_count() == 7


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"--align needs no_such_module.*'align' extra"):
        import_extra('no_such_module', 'align', '--align')


posix = pytest.mark.skipif(os.name != 'posix', reason='needs signals and limits on resources')


@contextmanager
def limited(name, value):
    import resource

    which = getattr(resource, name)
    before = resource.getrlimit(which)
    resource.setrlimit(which, (value, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(which, before)


@pytest.mark.parametrize('code', [errno.ENOSPC, errno.EPERM])
def test_a_failure_of_any_call_leaves_all_outputs_or_none(tmp_path, code):
    def failing(function, calls, step):
        def call(*arguments, **options):
            if next(calls) == step:
                raise OSError(code, os.strerror(code))
            return function(*arguments, **options)

        return call

    messages = []
    for step in range(20):
        paths, calls, message = prepare(tmp_path), itertools.count(), ''
        with pytest.MonkeyPatch.context() as patch:
            for owner, name in (os, 'fsync'), (os, 'link'), (os, 'replace'), (Path, 'open'):
                patch.setattr(owner, name, failing(getattr(owner, name), calls, step))
            try:
                write_all(paths)
            except OSError as error:
                messages.append(message := str(error))
        assert contents(tmp_path) == (OLD if message else NEW)
    assert len(messages) > 10
    assert not message
    for message in messages:
        assert re.match(f'Cannot (write|replace) {tmp_path}/\\w+: {os.strerror(code)}', message)


@pytest.fixture
def default_sigint():
    # A test run in the background inherits an ignored SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures('default_sigint')
@pytest.mark.filterwarnings('ignore::ResourceWarning')
def test_ctrl_c_at_any_line_leaves_all_outputs_or_none(tmp_path, monkeypatch):
    monkeypatch.setattr(os, 'fsync', lambda file: None)
    handlers, outcomes = [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)], []
    for step in itertools.count(0, 3):
        paths = prepare(tmp_path)
        try:
            run_with_signal(paths, signal.SIGINT, step)
            break
        except KeyboardInterrupt:
            outcomes.append(contents(tmp_path))
        assert [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)] == handlers
    first_new = outcomes.index(NEW)
    assert first_new > 0
    assert outcomes == [OLD] * first_new + [NEW] * (len(outcomes) - first_new)


@posix
def test_sigterm_at_any_line_leaves_all_outputs_or_none_and_ends_the_program(tmp_path):
    command = [sys.executable, '-m', 'tests.io.interrupted', tmp_path, '11']
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.stdout.split()[1:] == ['0', 'True'], done.stderr
    assert int(done.stdout.split()[0]) > 100


def test_a_handler_that_lets_the_program_go_on_is_respected(tmp_path):
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: heard.append(number))
    try:
        with atomic_output(tmp_path / 'a') as temporary:
            temporary.write_text('new')
            signal.raise_signal(signal.SIGTERM)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert (heard, contents(tmp_path)) == ([signal.SIGTERM], {'a': 'new'})


@pytest.mark.parametrize('overwrite', [False, True])
@pytest.mark.parametrize('names', [['report'], ['mine', 'report']])
def test_a_run_refuses_if_another_has_finished_meanwhile(tmp_path, overwrite, names):
    if overwrite:
        (tmp_path / 'report').write_text('old')
    paths = check_outputs([tmp_path / name for name in names], overwrite=overwrite)

    def run():
        with write_together(paths) as temporary:
            for path in temporary.values():
                path.write_text('mine')
            with atomic_output(tmp_path / 'report') as other:
                other.write_text('theirs')

    with pytest.raises(FileExistsError, match=r'Another run wrote .*report'):
        run()
    assert contents(tmp_path) == {'report': 'theirs'}


def test_of_racing_runs_one_wins_and_others_share_the_folder(tmp_path):
    def run(number, paths):
        with suppress(FileExistsError), write_together(paths) as temporary:
            for path in temporary.values():
                path.write_text(str(number))

    names = [[f'own{n}', 'kernels', 'report'] for n in range(6)] + [['apart']]
    claims = [check_outputs([tmp_path / name for name in own], overwrite=False) for own in names]
    with ThreadPoolExecutor(7) as pool:
        list(pool.map(run, itertools.count(), claims))
    winner = (tmp_path / 'report').read_text()
    assert contents(tmp_path) == {**dict.fromkeys(names[int(winner)], winner), 'apart': '6'}


def test_the_longest_name_is_written_and_a_longer_one_refused_at_once(tmp_path):
    with atomic_output(
        check_outputs([tmp_path / ('z.' * 127 + 'z')], overwrite=False)
    ) as temporary:
        temporary.write_text('new')
    with pytest.raises(OSError, match=r'zzz: File name too long\. Use a shorter name'):
        check_outputs([tmp_path / 'new' / ('z' * 256)], overwrite=False)
    assert list(contents(tmp_path).values()) == ['new']


def test_two_outputs_of_one_name_are_refused(tmp_path):
    with pytest.raises(ValueError, match='Two outputs'):
        check_outputs([tmp_path / 'a', tmp_path / 'sub/../a'], overwrite=True)


def test_what_an_earlier_run_leaves_is_named(tmp_path):
    old, left, given = paths = [tmp_path / name for name in ('old', 'left', 'given')]
    for path in paths:
        path.touch()
    with pytest.warns(ImageWarning, match=f'by this one: {left}. Delete'):
        check_outputs([old], [given], overwrite=True, related=[*paths, tmp_path / 'none'])
    assert check_outputs([tmp_path / 'new'], overwrite=True, related=paths) == [tmp_path / 'new']


@posix
def test_a_size_limit_names_the_output_whichever_library_writes(tmp_path):
    def write():
        with (
            limited('RLIMIT_FSIZE', 9999),
            write_together([tmp_path / 'a.fits', tmp_path / 'b']) as paths,
        ):
            fits.writeto(paths[tmp_path / 'a.fits'], np.ones((99, 99)))

    with pytest.raises(OSError, match=f'^Cannot write {tmp_path}/a.fits: '):
        write()
    assert contents(tmp_path) == {}


@posix
@pytest.mark.parametrize('kind', ['gzip', 'tiles'])
def test_a_full_temporary_folder_is_not_blamed_on_the_input(tmp_path, kind):
    path = tmp_path / 'a.fits'
    (fits.CompImageHDU if kind == 'tiles' else fits.PrimaryHDU)(np.ones((99, 99), 'i4')).writeto(
        path
    )
    if kind == 'gzip':
        path.write_bytes(gzip.compress(path.read_bytes()))
    message = r'a\.fits: Cannot write a temporary file in .*too large.*TMPDIR'
    with pytest.raises(OSError, match=message) as caught, limited('RLIMIT_FSIZE', 9999):
        open_images([path], ReadOptions())
    assert caught.value.errno == errno.EFBIG


@posix
def test_too_many_open_files_are_not_blamed_on_the_input(tmp_path):
    path = tmp_path / 'a.fits'
    fits.writeto(path, np.pad([[1.0]], 5))
    read_psf(path)
    with path.open() as file:
        lowest = file.fileno()
    message = r'^Cannot read .*a\.fits: Too many open files.*ulimit -n'
    for spare in range(4):
        with pytest.raises(OSError, match=message), limited('RLIMIT_NOFILE', lowest + spare):
            _ = read_psf(path), [open_images([path], ReadOptions()) for _ in range(50)]
