"""Running a sweep's markets on local cores or on a Dask cluster. Records come as they finish."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from fluidmatch.experiments.trial import Settings, failure, run_trial
from fluidmatch.market import Market
from fluidmatch.support.errors import InputError

CONNECT_SECONDS, WORKER_SECONDS = 4, 30
Record = dict[str, Any]


def run_locally(
    markets: Mapping[int, Market], settings: Settings, workers: int
) -> Iterator[Record]:
    """In so many processes. One worker means this process."""
    from joblib import Parallel, delayed

    tasks = (delayed(run_trial)(number, market, settings) for number, market in markets.items())
    parallel = Parallel(min(workers, len(markets)), return_as="generator_unordered", batch_size=1)
    yield from parallel(tasks)


def run_on_cluster(
    markets: Mapping[int, Market], settings: Settings, address: str
) -> Iterator[Record]:
    """On a Dask scheduler, which runs a lost worker's markets again elsewhere."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError(
            "A scheduler needs the 'dask' extra. In fluidmatch's folder, run: pip install '.[dask]'"
        ) from error
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Start one with `dask "
            "scheduler`, or leave out --scheduler to use this machine."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"The scheduler at {address} has no workers. Start some with `dask worker "
                f"{address}`."
            ) from error
        numbers = {
            client.submit(run_trial, number, market, settings, pure=False): number
            for number, market in markets.items()
        }
        for future in as_completed(list(numbers), loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield failure(numbers[future], error)
