"""The limits of memory."""

import sys

import pytest

import fluidmatch as fm
from fluidmatch.support import resources
from tests.helpers import CHAIN, python


@pytest.mark.skipif(sys.platform != "linux", reason="It sets a limit on addresses.")
def test_a_lattice_past_the_processs_memory_is_refused_at_once():
    code = "import resource as r; r.setrlimit(r.RLIMIT_AS, (2 * 10**9,) * 2)\n"
    code += "import fluidmatch.cli; fluidmatch.cli.main()"
    line = ["solve", "chain", "-N", "90", "--method", "lattice"]
    done = python("-c", code, *line, OPENBLAS_NUM_THREADS="1", FLUIDMATCH_THREADS="2")
    assert done.returncode == 2
    assert b"GB is free. The largest lifetime that fits is" in done.stderr


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/a/b",
            {
                "a/memory.max": "900000000",
                "a/memory.stat": "anon 100000000",
                "a/b/memory.max": "max",
            },
        ),
        (
            "4:memory:/gone\n1:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "900000000",
                "memory/memory.stat": "total_rss 100000000",
            },
        ),
    ],
)
def test_a_containers_memory_is_honoured(tmp_path, monkeypatch, line, files):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.delenv("FLUIDMATCH_THREADS", raising=False)
    assert resources.memory_left() == 8e8 - resources.RESERVE
    with pytest.raises(fm.TooLargeError, match=r"0\.55 GB is free"):
        fm.solve(CHAIN, 80, "lattice")


@pytest.mark.parametrize("figure", ["swap_memory", "virtual_memory", "Process"])
def test_memory_that_cannot_be_read_stops_nothing(figure, monkeypatch):
    def hidden():
        raise RuntimeError("PdhAddEnglishCounterW failed")

    monkeypatch.setattr(resources.psutil, figure, hidden)
    assert resources.memory_left() > resources.LEAST_MEMORY
