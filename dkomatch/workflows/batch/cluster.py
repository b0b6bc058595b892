"""Running jobs on dask.distributed."""

import logging
import os
import queue
import secrets
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from astropy.utils.exceptions import AstropyUserWarning
from tqdm import tqdm

from dkomatch.core.config import conf, thread_count
from dkomatch.core.errors import import_extra, warn
from dkomatch.workflows.batch.job import Outcome, failure, run_job
from dkomatch.workflows.batch.manifest import Job

_LOOPBACK = '127.0.0.1'
_CONNECT_SECONDS = 10
#: After so long without a result, the cluster is asked whether it has workers.
_PATIENCE_SECONDS = 30
#: How often a job that lost its worker is tried with no other job running.
_LONE_ATTEMPTS = 2
_THREAD_VARIABLES = ('OMP_NUM_THREADS', 'MKL_NUM_THREADS', 'OPENBLAS_NUM_THREADS')
_NO_LOGS = logging.CRITICAL + 1
_LOCAL_SETTINGS = {
    # dask always opens HTTP ports, but they need serve nothing.
    'distributed.scheduler.http.routes': [],
    'distributed.worker.http.routes': [],
    # A busy machine may be slow to restart a worker, which dask would then give up for good.
    'distributed.deploy.lost-worker-timeout': '1 day',
}
_KILLED = Outcome(
    'failed',
    error=f'Its worker died {_LONE_ATTEMPTS + 1} times, also with no other job running. It may '
    'need more memory than there is: try this row with dkomatch match.',
)


def divide_cores(workers: int | None, n_jobs: int) -> tuple[int, int]:
    """Return the number of local workers, and the threads of each."""
    count = min(workers or thread_count(), n_jobs)
    return count, max(thread_count() // count, 1)


@contextmanager
def connect(scheduler: str | None, workers: int | None, n_jobs: int) -> Iterator[Any]:
    """Give a client of that scheduler, or of a local cluster that ends with the block."""
    distributed = import_extra('distributed', 'dask', 'A batch')
    with ExitStack() as stack:
        stack.enter_context(_without_logs())
        if scheduler is None:
            cluster = stack.enter_context(_local_cluster(*divide_cores(workers, n_jobs)))
            client = distributed.Client(cluster, set_as_default=False)
        else:
            client = _join(scheduler)
        stack.callback(client.close)
        yield client


def run_jobs(client: Any, jobs: Sequence[Job], *, overwrite: bool) -> Iterator[tuple[Job, Outcome]]:
    """Yield each job as it ends."""
    suspects = []
    for job, outcome in _attempt(client, jobs, overwrite):
        if outcome is None:
            suspects.append(job)
        else:
            yield job, outcome
    # Alone, a job has all the memory, and cannot be blamed for what another one does.
    for job in suspects:
        tries = (
            end for _ in range(_LONE_ATTEMPTS) for _, end in _attempt(client, [job], overwrite)
        )
        yield job, next(filter(None, tries), _KILLED)


def _attempt(
    client: Any, jobs: Sequence[Job], overwrite: bool
) -> Iterator[tuple[Job, Outcome | None]]:
    """Yield each job as it ends, with None for the outcome if its worker died."""
    attempt = secrets.token_hex(6)
    settings = {name: getattr(conf, name) for name in conf}
    work = _work_as_guest
    if client.cluster is not None:
        work, local = _work_locally, len(client.cluster.worker_spec)
        settings['n_threads'] = divide_cores(local, local)[1]
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    waiting = {}
    for job in jobs:
        task = partial(work, job, settings, attempt=attempt, overwrite=overwrite)
        future = client.submit(task, key=f'dkomatch-{attempt}-{job.row}', priority=-job.row)
        future.add_done_callback(ended.put)
        waiting[future] = job
    while waiting:
        future = _next_ended(client, ended)
        yield waiting.pop(future), _outcome(future)


def _work_locally(job: Job, settings: dict[str, int], **options: Any) -> Outcome | None:
    """Run a job on a worker of the batch's own."""
    # tqdm's usual lock is a semaphore, which a killed worker would leak.
    tqdm.set_lock(threading.RLock())
    return run_job(job, settings, **options)


def _work_as_guest(job: Job, settings: dict[str, int], **options: Any) -> Outcome | None:
    """Run a job on another cluster's worker, by default with the threads that this was given."""
    from distributed import get_worker

    threads = settings['n_threads'] or get_worker().state.nthreads
    return run_job(job, settings | {'n_threads': threads}, **options)


def _next_ended(client: Any, ended: queue.SimpleQueue[Any]) -> Any:
    """Wait for a future to end, and say why if none can."""
    while True:
        try:
            return ended.get(timeout=_PATIENCE_SECONDS)
        except queue.Empty:
            if client.status != 'running':
                raise _lost_scheduler() from None
            if not client.nthreads():
                warn('The cluster has no workers. The batch waits for one.', AstropyUserWarning)


def _outcome(future: Any) -> Outcome | None:
    from distributed import KilledWorker

    if future.cancelled():
        raise _lost_scheduler()
    try:
        return future.result()
    except KilledWorker:
        return None
    except Exception as error:  # such as from a worker that lacks dkomatch
        return failure(error)


def _lost_scheduler() -> ConnectionError:
    return ConnectionError(
        'The dask scheduler has gone, or has cancelled the jobs. Run the batch again to go on.'
    )


def _join(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # dask has many, for a malformed address or another service
        raise ConnectionError(
            f'Cannot reach a dask scheduler at {address} ({failure(error).error.rstrip(".")}). '
            'Give it as tcp://HOST:PORT, or leave out --scheduler to run on this machine.'
        ) from error


@contextmanager
def _local_cluster(workers: int, threads: int) -> Iterator[Any]:
    """Give a cluster of processes that run one job each."""
    import dask

    with ExitStack() as stack:
        stack.enter_context(_environment(dict.fromkeys(_THREAD_VARIABLES, str(threads))))
        stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
        # Ctrl-C does not reach another thread, so it cannot leave the cluster half built.
        with ThreadPoolExecutor(1) as thread:
            cluster = thread.submit(lambda: stack.enter_context(_start(workers))).result()
        yield cluster


def _start(workers: int) -> Any:
    """Start a cluster that listens on loopback alone."""
    from distributed import LocalCluster

    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={'dashboard_address': f'{_LOOPBACK}:0', 'dashboard': False},
            # A limit for each worker would stop a large frame that the machine can hold.
            memory_limit=0,
            silence_logs=_NO_LOGS,
        )
    except RuntimeError as error:
        raise ChildProcessError(
            f'The workers did not start ({str(error).rstrip(".")}). A script must call match_batch '
            "under if __name__ == '__main__':, since each worker imports it."
        ) from error


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """Set variables for workers to inherit, and then undo them with those that dask has set."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _without_logs() -> Iterator[None]:
    """Keep dask's tracebacks off the terminal: the summary tells what became of each job."""
    logger = logging.getLogger('distributed')
    level = logger.level
    logger.setLevel(_NO_LOGS)
    try:
        yield
    finally:
        logger.setLevel(level)
