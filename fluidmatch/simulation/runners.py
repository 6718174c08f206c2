"""Running a sweep's markets on local cores or on a Dask cluster. Records come as they finish."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import as_completed
from contextlib import contextmanager, suppress
from typing import Any

from fluidmatch.model.market import Market
from fluidmatch.simulation.trial import Settings, failure, run_trial
from fluidmatch.support.errors import InputError
from fluidmatch.support.resources import core_count

CONNECT_SECONDS, WORKER_SECONDS, POLL_SECONDS = 4, 30, 0.05
ATTEMPTS = 3
"""A market whose process dies this often is reported as failed."""

THREAD_SETTINGS = "FLUIDMATCH_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"

RESUME = "With a folder for its results, the same sweep then goes on from where it was."
Record = dict[str, Any]


def check_sendable(policies: Mapping[str, Any]) -> None:
    """Refuse a policy that cannot be sent to another process."""
    from joblib.externals.loky.backend.reduction import dumps

    for name, policy in policies.items():
        try:
            dumps(policy)
        except Exception as error:
            raise InputError(
                f"The policy {name!r} cannot be sent to another process ({error}). Let it open "
                "files and make locks only when it first chooses."
            ) from error


def run_locally(
    markets: Mapping[int, Market], settings: Settings, workers: int
) -> Generator[Record, None, None]:
    """In so many processes. One worker means this process.

    A dead process breaks its whole pool, and does not say which market it had. So the first
    unfinished market then runs alone, until it has ended or has died `ATTEMPTS` times.
    """
    if min(workers, len(markets)) == 1:
        yield from (run_trial(number, market, settings) for number, market in markets.items())
        return
    from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor

    limits = dict.fromkeys(THREAD_SETTINGS, str(max(core_count() // min(workers, len(markets)), 1)))
    waiting, deaths = dict(markets), 0
    while waiting:
        batch = list(waiting)[: 1 if deaths else None]
        # A new pool, since joblib's shared one may hold an older version of a user's module.
        pool = ProcessPoolExecutor(min(workers, len(batch)), env=limits)
        try:
            futures = [pool.submit(run_trial, n, markets[n], settings) for n in batch]
            for record in (future.result() for future in as_completed(futures)):
                del waiting[record["number"]]
                deaths = 0
                yield record
        except BrokenProcessPool:
            deaths = (deaths + 1) % ATTEMPTS
            if not deaths:
                del waiting[batch[0]]
                cause = "its process kept dying, perhaps for lack of memory"
                yield failure(batch[0], RuntimeError(cause))
        finally:
            pool.shutdown(kill_workers=True)


def run_on_cluster(
    markets: Mapping[int, Market], settings: Settings, address: str
) -> Generator[Record, None, None]:
    """On a Dask scheduler, which runs a lost worker's markets again elsewhere."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs the 'dask' extra. In fluidmatch's folder, run: pip install '.[dask]'"
        ) from error
    with _quietly():
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address} ({error}). Start one with `dask "
                "scheduler`, or leave out --scheduler to use this machine."
            ) from error
        try:
            task, own = _stamped_task()
            numbers = {
                client.submit(task, number, market, settings, pure=False): number
                for number, market in markets.items()
            }
            yield from _collected(client, numbers, own, address)
        finally:
            with suppress(Exception):
                client.close(timeout=CONNECT_SECONDS)


def _stamped_task() -> tuple[Callable[..., tuple[str, Record]], str]:
    """A task that returns its machine's release of fluidmatch with the record, and our release.

    Dask sends nested functions whole, so this works whatever a worker has installed.
    """
    trial, client = run_trial, os.getpid()

    def release() -> str:
        import hashlib
        import pathlib

        import fluidmatch

        digest = hashlib.sha256()
        files = pathlib.Path(fluidmatch.__path__[0]).rglob("*.py")
        for file in sorted(files, key=lambda file: file.parts):
            digest.update(file.read_bytes().replace(b"\r", b""))
        return f"{fluidmatch.__version__} (code {digest.hexdigest()[:8]})"

    def task(*arguments: Any) -> tuple[str, Record]:
        if os.getpid() != client:  # Dask counts a task as one core.
            os.environ.setdefault("FLUIDMATCH_THREADS", "1")
        return release(), trial(*arguments)

    return task, release()


def _collected(client: Any, numbers: dict[Any, int], own: str, address: str) -> Iterator[Record]:
    """Each record as it comes. Dask's own ways to wait never end once the last worker has gone."""
    staffed = asked = time.monotonic()
    while numbers:
        time.sleep(POLL_SECONDS)
        if time.monotonic() - asked > 10 * POLL_SECONDS:
            asked = time.monotonic()
            staffed = asked if _worker_count(client, address) else staffed
            if asked - staffed > WORKER_SECONDS:
                raise InputError(
                    f"The scheduler at {address} has no workers. Start some with `dask worker "
                    f"{address}`. {RESUME}"
                )
        for future in [future for future in numbers if future.done()]:
            try:
                release, record = future.result(timeout=CONNECT_SECONDS)
            except TimeoutError:  # Its worker has just gone, and Dask will run it again.
                continue
            except Exception as error:
                _worker_count(client, address)
                release = own
                record = failure(numbers[future], error)
            if release != own:
                raise InputError(
                    f"A worker has fluidmatch {release}, and this machine has {own}, so its result "
                    f"was not kept. Install the same version everywhere. {RESUME}"
                )
            del numbers[future]
            yield record


def _worker_count(client: Any, address: str) -> int:
    with suppress(Exception):
        if client.status == "running":
            return len(client.sync(client.scheduler.ncores, callback_timeout=WORKER_SECONDS))
    raise InputError(f"The scheduler at {address} has gone. Start it again. {RESUME}")


@contextmanager
def _quietly() -> Iterator[None]:
    """Dask logs a traceback for each try at a lost scheduler. One error of ours says it all."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
