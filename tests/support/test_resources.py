"""Limits of memory and cores, the cache of compiled code, narrow encodings and missing fonts."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import pytest

import fluidmatch as fm
from fluidmatch.support import resources
from tests.helpers import CHAIN, FIG_1

KERNEL = "from fluidmatch.probe import scaled; print(scaled(2))"


def python(*arguments, cwd=None, **environment):
    line = [sys.executable, *arguments]
    return subprocess.run(
        line, cwd=cwd, env=os.environ | environment, capture_output=True, check=False
    )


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


@pytest.fixture
def package(tmp_path):
    """A copy of the package with one more kernel, which takes a constant from two files away."""
    home = tmp_path / "fluidmatch"
    shutil.copytree(Path(fm.__file__).parent, home, ignore=shutil.ignore_patterns("__pycache__"))
    (home / "far.py").write_text("FACTOR = 3\n")
    (home / "near.py").write_text("from fluidmatch.far import FACTOR\n")
    (home / "probe.py").write_text(
        "from fluidmatch.near import FACTOR\nfrom fluidmatch.support.compiled import kernel\n"
        "@kernel\ndef scaled(x):\n    return FACTOR * x\n"
    )
    return home


def test_an_edit_or_a_damaged_cache_never_runs_stale_code(package):
    def answer():
        return python(
            "-B", "-c", KERNEL, cwd=package.parent, NUMBA_CACHE_DIR=str(cache)
        ).stdout.strip()

    cache = package.parent / "cache"
    assert answer() == b"6"
    (package / "far.py").write_text("FACTOR = 4\n")
    assert answer() == b"8"
    stored = list(cache.rglob("*.nb?"))
    for file in stored:
        file.write_bytes(file.read_bytes()[:20])
    assert stored
    assert answer() == b"8"


def test_a_cache_that_fails_at_the_first_call_costs_only_time(package):
    cache = package.parent / "cache"
    spoil = (
        f"import fluidmatch.probe, shutil; shutil.rmtree({str(cache)!r}); open({str(cache)!r}, 'w')"
    )
    done = python("-c", f"{spoil}; {KERNEL}", cwd=package.parent, NUMBA_CACHE_DIR=str(cache))
    assert done.stdout.strip() == b"6"


@pytest.mark.parametrize("line", ["simulate --help", "examples --out m.toml"])
def test_commands_print_on_a_narrow_encoding(tmp_path, line):
    done = python("-m", "fluidmatch", *line.split(), cwd=tmp_path, PYTHONIOENCODING="ascii")
    assert done.returncode == 0


def test_summaries_print_in_a_windows_pipe():
    for result in (fm.analyze(CHAIN), fm.solve(CHAIN, 3), fm.regret_curve(FIG_1, [2, 3])):
        assert str(result).encode("cp1252")


def drawn_with(name, tmp_path):
    figure = fm.figures.plot_routing_graph(fm.Market(FIG_1.payoff, [1, 1], [1, 1], [name, "b"]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        # An old matplotlib calls pyparsing by deprecated names.
        warnings.filterwarnings("ignore", "", DeprecationWarning, "matplotlib|pyparsing")
        if matplotlib.__version_info__ < (3, 11):  # It has no font of boxes, and warns of each.
            warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.save(tmp_path / "graph.png")
    (text, *_) = (t for t in figure.axes[0].texts if name in t.get_text())
    return text.get_fontfamily(), [str(warning.message) for warning in caught]


def test_a_name_gets_an_installed_font_that_has_its_letters(tmp_path):
    families, said = drawn_with("の", tmp_path)  # matplotlib's own STIX font has this one.
    assert (len(families), said) == (2, [])


def test_letters_that_no_font_has_get_one_warning_with_the_cure(tmp_path):
    (said,) = drawn_with("\U0003fff0\U0003fff1", tmp_path)[1]  # Neither is assigned.
    assert "Noto Sans CJK" in said


@pytest.mark.parametrize("figure", ["swap_memory", "virtual_memory", "Process"])
def test_memory_that_cannot_be_read_stops_nothing(figure, monkeypatch):
    def hidden():
        raise RuntimeError("PdhAddEnglishCounterW failed")

    monkeypatch.setattr(resources.psutil, figure, hidden)
    assert resources.memory_left() > resources.LEAST_MEMORY
