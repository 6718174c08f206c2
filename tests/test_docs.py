"""The manual's examples run, and print what the pages show.

A `pycon` block is a doctest, a `python` block is executed, and a `console` block is a transcript
of fluidmatch commands. A block of another kind that follows "as `name`:" is written to that file.
"""

import doctest
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fluidmatch.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:as `([\w.-]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


RUNNABLE = [
    p for p in PAGES if any(kind in ("pycon", "python", "console") for _, kind, _ in blocks(p))
]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for name, kind, text in blocks(page):
        if name:
            Path(name).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, names)
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            assert doctest.DocTestRunner(optionflags=FLAGS).run(test, clear_globs=False).failed == 0
            names = test.globs
        elif kind == "console":
            for entry in text.split("$ fluidmatch ")[1:]:
                line, _, shown = entry.partition("\n")
                result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
                assert result.exit_code == 0, result.output
                same = doctest.OutputChecker().check_output(shown, result.stdout, FLAGS)
                assert same, result.stdout


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "paper_repro" / "README.md"], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_lists_every_flag():
    manual = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for command in app.registered_commands:
        text = CliRunner().invoke(app, [command.callback.__name__, "--help"]).stdout
        assert [f for f in re.findall(r"--[a-z-]+[a-z]\b(?= |$)", text) if f not in manual] == []
