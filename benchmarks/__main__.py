"""Run the benchmarks, and rewrite their results in the manual."""

from __future__ import annotations

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    assessment,
    command,
    equilibria,
    fitting,
    groups,
    large,
    matcher,
    objectives,
    one_solver,
    pilots,
    proofs,
    ranges,
    simulator,
    solvers,
    wide,
)
from fluidmatch.support.atomic import write_text

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def machine() -> str:
    """The hardware and the versions."""
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ("numba", "numpy", "cvxpy", "stormpy", "quantecon", "stepmix")
    return (
        f"{processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, "
        f"{platform.system()}, Python {platform.python_version()}; "
        + ", ".join(f"{name} {version(name)}" for name in packages)
        + "."
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    sections = {
        "machine": machine,
        "solvers": solvers.run,
        "peers": solvers.other_peers,
        "command": command.run,
        "draws": solvers.every_draw,
        "curves": solvers.curves,
        "large": lambda: large.run(arguments.records),
        "beside": one_solver.run,
        "groups": groups.run,
        "ranges": ranges.run,
        "equilibria": equilibria.run,
        "matcher": matcher.run,
        "pilots": pilots.run,
        "sizes": pilots.advised_sizes,
        "wide": lambda: wide.run(arguments.records),
        "objectives": lambda: objectives.run(arguments.records),
        "proofs": proofs.run,
        "ceilings": solvers.section_7_ceilings,
        "simulator": simulator.speed,
        "table": simulator.table_1,
        "fresh": simulator.fresh_markets,
        "assess": assessment.run,
        "logs": fitting.large_logs,
        "stepmix": lambda: fitting.beside_stepmix(arguments.records),
    }
    parser.add_argument("sections", nargs="*", help=f"of: {', '.join(sections)}; default all")
    parser.add_argument("--records", type=Path, help="a folder with carcinoma.csv and ecpe.csv")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(sections)}")
    for name in arguments.sections or sections:
        text = sections[name]()
        print(text, end="\n\n", flush=True)
        before, mark, rest = PAGE.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
        after = rest[rest.index("<!-- end -->") :]
        write_text(PAGE, f"{before}{mark}{text}\n{after}")


if __name__ == "__main__":
    main()
