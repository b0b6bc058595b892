import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dkomatch import conf, match_batch
from dkomatch.workflows.batch import cluster as batch_cluster
from tests.workflows.batch.scenes import assert_whole, read_summary, write_inputs, write_manifest

dask = pytest.importorskip('dask')
distributed = pytest.importorskip('distributed')
psutil = pytest.importorskip('psutil')

FAULTS = str(Path(__file__).with_name('faults.py'))


@pytest.fixture
def log(tmp_path, monkeypatch):
    (tmp_path / 'log').mkdir()
    monkeypatch.setenv('BATCH_TEST_LOG', str(tmp_path / 'log'))
    return tmp_path / 'log'


@pytest.mark.parametrize(
    ('threads', 'workers', 'jobs', 'expected'),
    [(8, None, 99, (8, 1)), (8, None, 3, (3, 2)), (8, 2, 99, (2, 4)), (8, 4, 1, (1, 8))],
)
def test_workers_share_the_cores(threads, workers, jobs, expected):
    with conf.set_temp('n_threads', threads):
        assert batch_cluster.divide_cores(workers, jobs) == expected


def test_killed_workers_lose_nothing_on_a_loopback_cluster(tmp_path, log, monkeypatch):
    names = ('once', 'killer', 'a', 'c')
    write_inputs(tmp_path, *names)
    monkeypatch.setattr(batch_cluster, '_LONE_ATTEMPTS', 1)
    monkeypatch.setattr(batch_cluster, '_PATIENCE_SECONDS', 300)
    environment = dict(os.environ)
    # With so short a timeout, every restart of a worker is as late as on a very busy machine.
    settings = {'worker.preload': [FAULTS], 'deploy.lost-worker-timeout': '1ms'}
    settings = {f'distributed.{name}': value for name, value in settings.items()}
    with dask.config.set(settings), conf.set_temp('n_threads', 4):
        table = match_batch(write_manifest(tmp_path, *names), workers=2)

    assert list(table['status']) == ['done', 'failed', 'done', 'done']
    assert 'worker died' in table['error'][1]
    for name in ('once', 'a', 'c'):
        assert_whole(tmp_path, name)
    assert not list((tmp_path / 'killer').iterdir())
    tries = {path.name: json.loads(path.read_text()) for path in log.iterdir()}
    assert {'once-0', 'once-1', 'killer-0', 'killer-1'} <= set(tries)
    assert 'killer-2' not in tries
    for facts in tries.values():
        assert facts['written'] >= 2
        assert set(facts['listening']) == {'127.0.0.1'}
        assert facts['threads'] == [2, 2]
    assert dict(os.environ) == environment


@pytest.mark.skipif(
    sys.platform == 'win32', reason='it signals a process group, as a terminal does'
)
def test_ctrl_c_leaves_a_summary_and_no_temporary_files(tmp_path, log):
    write_inputs(tmp_path, 'a', 'slow')
    command = [sys.executable, '-m', 'dkomatch', 'batch', write_manifest(tmp_path, 'a', 'slow')]
    with subprocess.Popen(
        [*command, '--workers', '1'],
        env=os.environ | {'DASK_DISTRIBUTED__WORKER__PRELOAD': repr([FAULTS])},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test run in the background inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (log / 'slow-0').exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate()

    assert (process.returncode, errors) == (130, 'dkomatch: error: Interrupted.\n')
    assert [job['status'] for job in read_summary(tmp_path)] == ['done', 'unfinished']
    assert_whole(tmp_path, 'a')
    assert not list((tmp_path / 'slow').iterdir())
    alive = psutil.wait_procs(children, timeout=1)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


def test_a_scheduler_that_cannot_be_reached(tmp_path, monkeypatch):
    monkeypatch.setattr(batch_cluster, '_CONNECT_SECONDS', 0.2)
    manifest = write_manifest(tmp_path, 'a')
    with socket.socket() as closed:
        closed.bind(('127.0.0.1', 0))
        address = f'tcp://127.0.0.1:{closed.getsockname()[1]}'
        for wrong in (address, address.replace('tcp', 'nonsense')):
            with pytest.raises(ConnectionError, match=f'^Cannot reach .* at {wrong} .*machine.$'):
                match_batch(manifest, scheduler=wrong)


def test_a_scheduler_without_workers_that_then_goes(tmp_path, monkeypatch):
    messages = []
    with distributed.LocalCluster(
        n_workers=0,
        host='127.0.0.1',
        scheduler_kwargs={'dashboard_address': '127.0.0.1:0', 'dashboard': False},
    ) as cluster:

        def close(message, category):
            messages.append(message)
            cluster.close()

        monkeypatch.setattr(batch_cluster, '_PATIENCE_SECONDS', 0.1)
        monkeypatch.setattr(batch_cluster, 'warn', close)
        with pytest.raises(ConnectionError, match='scheduler has gone'):
            match_batch(write_manifest(tmp_path, 'a'), scheduler=cluster.scheduler_address)
    assert 'has no workers' in messages[0]
    assert read_summary(tmp_path)[0]['status'] == 'unfinished'


def test_without_dask_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, 'distributed', None)
    with pytest.raises(ImportError, match="'dask' extra"):
        match_batch(write_manifest(tmp_path, 'a'))
