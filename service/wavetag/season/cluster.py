"""Running tasks on Dask."""

import contextlib
import functools
import itertools
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import dask
import distributed

from wavetag.errors import InputError, RunError
from wavetag.offline.season_index import INDEX
from wavetag.software import SOFTWARE
from wavetag_kernels.cores import usable_cores

Job = TypeVar("Job")
_LEAST_IN_FLIGHT, _IN_FLIGHT_PER_THREAD = 128, 4  # so the scheduler never holds a whole season
_CONNECT_S = 10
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
def connected(client: Any, workers: int | None, work: Path) -> Iterator[Any]:
    """`client` is the caller's own, which stays open, or a scheduler's address, or None for a
    cluster of this machine's cores."""
    if client is not None and not isinstance(client, str):
        yield client
        return
    with contextlib.ExitStack() as stack:
        if client is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            local = distributed.LocalCluster(
                n_workers=workers or usable_cores(),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                local_directory=str(work),
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(local)
        try:
            own = distributed.Client(client, timeout=_CONNECT_S, set_as_default=False)
        except ValueError as error:
            raise InputError(f"{client!r} is no address such as tcp://host:8786: {error}") from None
        except OSError:
            raise RunError(f"no Dask scheduler answers at {client}") from None
        yield stack.enter_context(own)


def _checked(task: Callable[[Job], Any], job: Job, software: str, out: Path) -> Any:
    if software != SOFTWARE:
        raise RunError(
            f"a worker has wavetag {SOFTWARE}, and this command {software}; install the same"
        )
    if not (out / INDEX).exists():
        raise RunError(f"a worker does not see {out}; all must share the files and that folder")
    return task(job)


def run_all(
    client: Any, task: Callable[[Job], Any], jobs: Iterable[Job], out: Path
) -> Iterator[tuple[Job, bool, Any]]:
    """Each job as it ends, whether it was done, and its result. It is not done if its workers kept
    dying."""
    jobs, running = iter(jobs), dict[Any, Job]()
    ended = distributed.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for job in itertools.islice(jobs, max(count, 0)):
            # As one partial, or Dask would search the job for keys of its own.
            call = functools.partial(_checked, task, job, SOFTWARE, out)
            future = client.submit(call, key=f"wavetag-{uuid.uuid4().hex}")
            running[future] = job
            ended.add(future)

    try:
        submit(wanted := _LEAST_IN_FLIGHT)
        for count, future in enumerate(ended):
            try:
                result = future.result()
                yield running.pop(future), True, result
            except distributed.KilledWorker:
                yield running.pop(future), False, None
            except (distributed.CancelledError, distributed.comm.CommClosedError):
                raise RunError(
                    "the scheduler was lost. What is done is kept; run the command again"
                ) from None
            future.release()
            if count % _LEAST_IN_FLIGHT == 0:  # a batch system's workers come and go
                threads = sum(client.nthreads().values())
                wanted = max(_LEAST_IN_FLIGHT, _IN_FLIGHT_PER_THREAD * threads)
            submit(wanted - len(running))
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
