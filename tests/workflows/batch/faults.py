"""Loaded by dask into the workers of a test's cluster, to stop jobs half-way through writing."""

import json
import os
import time
from pathlib import Path

import psutil


def dask_setup(worker):
    from dkomatch.workflows import match

    match._draw_report = _in_place_of_report


def _in_place_of_report(chips, path):
    """Act on the name of the first image, once the matched images are in temporary files."""
    from dkomatch.core.config import thread_count

    (name,) = {file.name.partition('_')[0] for file in path.parent.glob('*_matched.fits')} - {'b'}
    log = Path(os.environ['BATCH_TEST_LOG'])
    earlier = list(log.glob(f'{name}-*'))
    facts = {
        'listening': _listening(),
        'threads': [thread_count(), int(os.environ['OMP_NUM_THREADS'])],
        'written': len(list(path.parent.iterdir())),
    }
    (log / f'{name}-{len(earlier)}').write_text(json.dumps(facts))
    if name == 'killer' or (name == 'once' and not earlier):
        psutil.Process().kill()
    if name == 'slow':
        time.sleep(600)
    path.touch()


def _listening():
    """Return the addresses on which this worker, the nannies and the scheduler listen."""
    processes = psutil.Process(), psutil.Process().parent()
    sockets = (socket for process in processes for socket in process.net_connections())
    return [socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN]
