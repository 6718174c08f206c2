"""Output on a terminal or a pipe that lacks some of our symbols."""

import pytest

import fluidmatch as fm
from tests.helpers import CHAIN, FIG_1, python


@pytest.mark.parametrize("line", ["simulate --help", "examples --out m.toml"])
def test_commands_print_on_a_narrow_encoding(tmp_path, line):
    done = python("-m", "fluidmatch", *line.split(), cwd=tmp_path, PYTHONIOENCODING="ascii")
    assert done.returncode == 0


def test_summaries_print_in_a_windows_pipe():
    for result in (fm.analyze(CHAIN), fm.solve(CHAIN, 3), fm.regret_curve(FIG_1, [2, 3])):
        assert str(result).encode("cp1252")
