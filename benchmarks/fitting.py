"""Fitting: large logs, and wide records beside StepMix."""

from __future__ import annotations

import csv
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fluidmatch as fm
from benchmarks.measure import check, isolated, markdown, timed
from benchmarks.records import simulated_log

STEPMIX_STARTS = 10

LOGS = (10**5, "w"), (10**6, "w"), (10**7, "w"), (10**7, "")
"""The matches, and what comes before the number in an id."""


def read_case(path: Path, reader: str) -> dict[str, Any]:
    """Read one log, once the libraries are loaded."""
    from pyarrow import csv as arrow_csv

    def bare(path: Path) -> list[Any]:
        return [column.dictionary_encode() for column in arrow_csv.read_csv(path).columns]

    read = bare if reader == "arrow" else fm.read_log
    return {"seconds": timed(lambda: read(path), 3)[1]}


def fit_case(path: Path) -> dict[str, Any]:
    """Read and fit one log."""
    result, seconds = timed(lambda: fm.fit(path, 3))
    return {"seconds": seconds, "error": np.abs(result.mass - 1 / 3).max()}


def large_logs() -> str:
    """Long logs from `chain`, in random order, with 25 matches a worker."""
    header = [
        "Matches",
        "Ids",
        "Arrow's read and encoding",
        "`read_log`",
        "Ratio",
        "Read and fit",
        "Memory",
    ]
    with tempfile.TemporaryDirectory() as folder:
        return markdown(header, (_large_log(*case, Path(folder) / "log.csv") for case in LOGS))


def _large_log(matches: int, prefix: str, path: Path) -> list[str]:
    log = simulated_log(fm.load_market("chain"), matches // 25, 25, 0)
    log["worker"] = [f"{prefix}{number}" for number in log["worker"]]
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerow(log)
        csv.writer(stream).writerows(zip(*log.values(), strict=True))
    theirs, ours = (isolated(read_case, path, reader)["seconds"] for reader in ("arrow", "ours"))
    fitted = isolated(fit_case, path)
    check(fitted["error"] < 0.03, "the shares were not recovered")
    reading = f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.1f}"
    cost = f"{fitted['seconds']:.1f} s", f"{fitted['mb']:,.0f} MB"
    return [f"{matches:,}", "text" if prefix else "numbers", *reading, *cost]


def beside_stepmix(folder: Path | None) -> str:
    """Wide records: a simulated one, and carcinoma.csv and ecpe.csv if a folder holds them."""
    rng = np.random.default_rng(0)
    outcomes = rng.random((3000, 20)) < rng.uniform(0.3, 0.9, (3, 20))[rng.integers(3, size=3000)]
    logs: dict[str, Any] = {
        "simulated, 3,000 by 20": {f"job{j}": c for j, c in enumerate(outcomes.T)}
    }
    logs |= {name: folder / name for name in ("carcinoma.csv", "ecpe.csv") if folder}
    header = [
        "Records",
        "Types",
        "Our log-likelihood",
        "StepMix's",
        "Our time",
        "Its time",
        "Ratio",
    ]
    return markdown(header, (row for name, log in logs.items() for row in _compare(name, log)))


def _compare(name: str, source: Any) -> Iterator[list[object]]:
    from stepmix import StepMix

    log = fm.read_log(source)
    wins = log.counts.toarray()[:, ::2]
    for types in (2, 3):
        ours, our_time = timed(lambda k=types: fm.fit(log, k), 3)
        options = {"measurement": "binary", "random_state": 0, "verbose": 0, "progress_bar": 0}
        model = StepMix(n_components=types, n_init=STEPMIX_STARTS, **options)
        its_time = timed(lambda m=model: m.fit(wins), 3)[1]
        theirs = model.score(wins) * len(wins)
        check(ours.log_likelihood > theirs - 1e-3, f"StepMix fits {name} better")
        likelihoods = f"{ours.log_likelihood:.4f}", f"{theirs:.4f}"
        yield [
            name,
            types,
            *likelihoods,
            f"{our_time:.3f} s",
            f"{its_time:.3f} s",
            f"{its_time / our_time:.1f}",
        ]
