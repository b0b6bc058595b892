"""``dkomatch batch`` with one and two workers, and what a job costs beyond its own work."""

import csv
import tempfile
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import watch
from tests.benchmarks.streaming import write_pair

SIDE, COUNTS = 2048, (2, 12)


def run_batch(folder, count, workers):
    """Return the command's seconds and peak bytes, and the seconds that each job spent matching."""
    name = f'{count}_jobs_{workers}_workers'
    rows = ['image1,image2,output_dir', *(f'a.fits,b.fits,{name}/{n}' for n in range(count))]
    manifest = folder / f'{name}.csv'
    manifest.write_text('\n'.join(rows))
    # Each worker has one thread, as on a cluster of one-core workers.
    words = 'batch', manifest, '--workers', workers, '--threads', workers
    seconds, peak, _ = watch('-m', 'dkomatch', *words)
    with (folder / f'{name}_summary.csv').open() as file:
        return seconds, peak, [float(job['seconds']) for job in csv.DictReader(file)]


def run(side=SIDE, counts=COUNTS):
    with tempfile.TemporaryDirectory() as name:
        write_pair(Path(name), side)
        print(f'{counts[-1]} pairs of {side}² frames; a line through {counts} jobs gives the costs')
        for workers in (1, 2):
            runs = [run_batch(Path(name), count, workers) for count in counts]
            beyond = [workers * seconds - sum(own) for seconds, _, own in runs]
            each, start = np.polyfit(counts, beyond, 1)
            seconds, peak, own = runs[-1]
            print(
                f'--workers {workers}: {seconds:6.1f} s, {peak / 1e9:.2f} GB; a job matches for '
                f'{np.median(own):.2f} s and costs {each:.2f} s more; start and end take '
                f'{start / workers:.1f} s'
            )
        seconds = run_batch(Path(name), counts[-1], 2)[0]
        print(f'Running the finished batch again takes {seconds:.1f} s')
