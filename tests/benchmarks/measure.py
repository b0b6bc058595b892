"""What the benchmarks share: time, resident memory and the real data."""

import contextlib
import os
import subprocess
import sys
import time
import timeit
from pathlib import Path

import psutil


def real_data():
    if folder := os.environ.get('DKOMATCH_TEST_DATA'):
        return Path(folder)
    print('Skipped: DKOMATCH_TEST_DATA does not name a folder of real PSFs and images.')
    return None


def fastest(job, runs=3):
    return min(timeit.repeat(job, number=1, repeat=runs))


def side_by_side(ours, peer, rounds=4):
    """Take the best of each in turns, so that a busy spell of the machine hits both."""
    times = [(fastest(ours), fastest(peer, 1)) for _ in range(rounds)]
    return tuple(map(min, zip(*times, strict=True)))


def watch(*arguments):
    """Run Python; return its seconds, the peak resident bytes of all its processes, its output."""
    start, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.02)
        if process.returncode:
            raise RuntimeError(f'{arguments} failed')
        return time.perf_counter() - start, peak, process.stdout.read().decode()


def print_ratio(job, ours, peer_name, peer, target=''):
    print(f'{job:<40}{ours:8.3f} s  {peer_name:<26}{peer:8.3f} s {peer / ours:7.1f}x  {target}')
