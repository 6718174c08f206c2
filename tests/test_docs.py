"""The manual's examples run, and print what the pages show.

A `pycon` block is a doctest, a `python` block is executed, and a `console` block is a transcript
of fluidmatch commands. A block of another kind that follows "as `name`:" is written to that file.
"""

import doctest
import inspect
import re
import runpy
import shlex
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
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
def test_links_and_their_anchors_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


PUBLIC = {
    name: getattr(m, name) for m in (fm, fm.figures) for name in m.__all__ if name != "figures"
}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_gives_its_parameters_its_result_and_an_example(
    name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    public = PUBLIC[name]
    text = inspect.getdoc(public)
    signature = inspect.signature(public)
    entries = re.findall(r"^\**([\w, ]+)\n    ", text, re.MULTILINE)
    assert set(signature.parameters) <= set(", ".join(entries).split(", "))
    assert "Returns\n" in text or inspect.isclass(public) or signature.return_annotation == "None"
    assert ">>> " in text
    runner = doctest.DocTestRunner(optionflags=FLAGS)
    for test in doctest.DocTestFinder().find(public, name, globs={}):
        assert runner.run(test).failed == 0


@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/gallery/*.py")), ids=lambda path: path.stem)
def test_each_example_of_the_gallery_prints_and_draws(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    runpy.run_path(str(path))
    shown = [pyplot.figure(number) for number in pyplot.get_fignums()]
    pyplot.close("all")
    assert capsys.readouterr().out
    assert shown
    assert all(figure.axes for figure in shown)


def test_a_notebook_shows_a_summary_and_each_picture_once(tmp_path):
    cells = [
        "import fluidmatch as fm\nbest = fm.solve(fm.load_market('scarce'), 3)\nbest",
        "best.plot()",
        "best.plot().show()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, kernel_name="python3").execute(cwd=str(tmp_path))
    shown = [[out.data for out in cell.outputs if "data" in out] for cell in notebook.cells]
    (summary,), (returned,), (displayed,) = shown
    assert summary["text/plain"].startswith("Optimal WHO policy at N = 3")
    assert "image/png" in returned
    assert "image/png" in displayed


def test_the_manual_lists_every_flag():
    manual = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for command in app.registered_commands:
        text = CliRunner().invoke(app, [command.callback.__name__, "--help"]).stdout
        assert [f for f in re.findall(r"--[a-z-]+[a-z]\b(?= |$)", text) if f not in manual] == []
