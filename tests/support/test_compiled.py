"""The cache of compiled code."""

import shutil
from pathlib import Path

import pytest

import fluidmatch as fm
from tests.helpers import python

KERNEL = "from fluidmatch.probe import scaled; print(scaled(2))"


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
