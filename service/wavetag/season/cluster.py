"""Running tasks on Dask."""

import contextlib
import functools
import itertools
import logging
import multiprocessing
import os
import pickle
import queue
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import dask
import distributed

from wavetag.errors import WARNING, InputError, Notes, RunError
from wavetag.files.season_index import INDEX
from wavetag.software import SOFTWARE
from wavetag_kernels.cores import usable_cores

Job = TypeVar("Job")
_LEAST_IN_FLIGHT, _IN_FLIGHT_PER_THREAD = 128, 4  # so the scheduler never holds a whole season
GUARD = 'In a script, call wavetag.process under `if __name__ == "__main__":`.'
_CONNECT_S, _LOOK_S = 10, 2.0
_LOCAL_SETTINGS = {
    # Dask has malloc return memory at once. Faulting it in again costs as much as the traces do.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 25,
    # These feed a dashboard that is off. At their usual pace they take a tenth of a core.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}


@contextlib.contextmanager
def _own_environment() -> Iterator[None]:
    """Dask sets its workers' variables in the process that starts them."""
    spawning = dask.config.get("distributed.nanny.pre-spawn-environ")
    names = (*spawning, "PYTHONHASHSEED", "__DASK_PARENT_PID")
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _local_cluster(workers: int | None, work: Path) -> Any:
    # A process of a multiprocessing.Pool may have no children, so it works in a thread of its own.
    may_fork = not multiprocessing.current_process().daemon
    try:
        return distributed.LocalCluster(
            n_workers=(workers or usable_cores()) if may_fork else 1,
            processes=may_fork,
            threads_per_worker=1,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            local_directory=str(work),
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise RunError(f"the workers did not start ({error}). {GUARD}") from None


@contextlib.contextmanager
def connected(client: Any, workers: int | None, work: Path) -> Iterator[Any]:
    """`client` is the caller's own, which stays open, or a scheduler's address, or None for a
    cluster of this machine's cores."""
    if client is not None and not isinstance(client, str):
        yield client
        return
    with contextlib.ExitStack() as stack:
        if client is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            stack.enter_context(_own_environment())
            client = stack.enter_context(_local_cluster(workers, work))
        try:
            own = distributed.Client(client, timeout=_CONNECT_S, set_as_default=False)
        except ValueError as error:
            raise InputError(f"{client!r} is no address such as tcp://host:8786: {error}") from None
        except OSError:
            raise RunError(f"no Dask scheduler answers at {client}") from None
        yield stack.enter_context(own)


def _checked(call: bytes, software: str, out: Path) -> Any:
    if software != SOFTWARE:
        raise RunError(
            f"a worker has wavetag {SOFTWARE}, and this command {software}; install the same"
        )
    if not (out / INDEX).exists():
        raise RunError(f"a worker does not see {out}; all must share the files and that folder")
    return pickle.loads(call)()


class _Sealed(NamedTuple):
    """Unpickling this does the work. A worker that fails to import it thus fails within a task,
    which Dask reports. If it failed on receiving one, the task would be sent again for ever."""

    call: bytes
    out: Path

    def __reduce__(self) -> tuple[Any, ...]:
        return _checked, (self.call, SOFTWARE, self.out)


class Workers(NamedTuple):
    """A Dask client, on which all see the folder `out`."""

    client: Any
    out: Path
    note: Notes
    wait_s: float  # for the first worker, or for another when all have gone

    def run_all(
        self, task: Callable[[Job], Any], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, bool, Any]]:
        """Each job as it ends, whether it was done, and its result. It is not done if its workers
        kept dying."""
        suspects = []
        for job, is_done, result in self._run(task, jobs):
            if is_done:
                yield job, True, result
            else:
                suspects.append(job)
        for job in suspects:  # Dask blames all that were queued on a worker, so each goes alone
            yield from self._run(task, [job])

    def _next(self, ended: queue.SimpleQueue[Any]) -> Any:
        idle_s = 0.0
        while True:
            with contextlib.suppress(queue.Empty):
                return ended.get(timeout=_LOOK_S)
            idle_s = 0.0 if self.client.nthreads() else idle_s + _LOOK_S
            if idle_s >= self.wait_s:
                raise RunError(
                    f"there was no worker for {self.wait_s:g} s. What is done is kept; start some, "
                    "or raise --wait (in Python, wait_s=), and run the command again"
                )
            if idle_s == _LOOK_S:
                self.note(
                    f"{WARNING}the scheduler has no worker; their jobs may be queued, or have "
                    f"expired. Waiting up to {self.wait_s:g} s for one"
                )

    def _run(
        self, task: Callable[[Job], Any], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, bool, Any]]:
        client, jobs, running = self.client, iter(jobs), dict[Any, Job]()
        ended = queue.SimpleQueue[Any]()

        def submit(count: int) -> None:
            for job in itertools.islice(jobs, max(count, 0)):
                sealed = _Sealed(pickle.dumps(functools.partial(task, job)), self.out)
                key = f"wavetag-{uuid.uuid4().hex}"
                future = client.submit(pickle.loads, pickle.dumps(sealed), key=key)
                running[future] = job
                future.add_done_callback(ended.put)

        try:
            submit(wanted := _LEAST_IN_FLIGHT)
            for count in itertools.takewhile(lambda _: running, itertools.count()):
                future = self._next(ended)
                try:
                    is_done, result = True, future.result()
                except distributed.KilledWorker:
                    is_done, result = False, None
                except ImportError as error:
                    raise RunError(f"a worker lacks wavetag or an extra of it: {error}") from None
                yield running.pop(future), is_done, result
                future.release()
                if count % _LEAST_IN_FLIGHT == 0:  # a batch system's workers come and go
                    threads = sum(client.nthreads().values())
                    wanted = max(_LEAST_IN_FLIGHT, _IN_FLIGHT_PER_THREAD * threads)
                submit(wanted - len(running))
        except (distributed.CancelledError, distributed.comm.CommClosedError):
            raise RunError(
                "the scheduler was lost. What is done is kept; run the command again"
            ) from None
        finally:
            if running and client.status == "running":
                client.cancel(list(running))
