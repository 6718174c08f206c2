"""An assessment as one web page, which holds its own pictures and fetches nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from fluidmatch import __version__
from fluidmatch.experiments.assessing.assessment import Assessment
from fluidmatch.figures.canvas import DataFigure, Sheet
from fluidmatch.figures.files import check_report_path
from fluidmatch.figures.gains import DRAWINGS
from fluidmatch.figures.matrices import plot_fit, plot_routing
from fluidmatch.support.atomic import write_text
from fluidmatch.support.paths import PathLike
from fluidmatch.support.text import printable

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""The browser then refuses to fetch or run anything, whatever a name holds."""

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 62rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.25rem; margin-top: 2rem; break-after: avoid; }
.verdict { font-size: 1.2rem; padding: 0.8rem 1rem; border-left: 6px solid #E69F00;
           background: #f5f5f5; }
.verdict.gain { border-color: #009E73; }
.row { display: grid; gap: 1rem; align-items: start;
       grid-template-columns: repeat(auto-fit, minmax(min(13rem, 100%), 1fr)); }
img { max-width: 100%; height: auto; break-inside: avoid; }
table { border-collapse: collapse; width: 100%; }
caption { text-align: left; font-weight: 600; }
th, td { text-align: left; padding: 0.15rem 0.6rem 0.15rem 0; border-bottom: 1px solid #ddd; }
th:last-child, td:last-child { white-space: nowrap; }
tr, li { break-inside: avoid; }
.words { white-space: pre-wrap; }
footer { margin-top: 2rem; color: #555; font-size: 0.85rem; }
@media print { body { font-size: 10.5pt; padding: 0; } }
"""

MOST_ROWS = 12

METHOD = (
    "A gain is the best policy's payoff over that of the best policy that ignores outcomes, less "
    "1, or their difference where that earns next to nothing. Its interval comes from refitting to "
    "resampled workers. The replay fits to four fifths of the workers, and runs that fit's policy "
    "on the others' own outcomes."
)


def save_report(assessment: Assessment, path: PathLike) -> None:
    """Write an assessment as an HTML page, atomically.

    Parameters
    ----------
    assessment
        A result of `assess`.
    path
        The file, which ends in .html.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> from pathlib import Path
    >>> log = {"worker": list("aaaabbbb"), "job": list("xxyyxxyy")}
    >>> log["success"] = [1, 1, 0, 0, 0, 0, 1, 1]
    >>> fm.figures.save_report(fm.assess(log, types=1, lifetime=2), "report.html")
    >>> Path("report.html").exists()
    True
    """
    check_report_path(path)
    write_text(path, _page(assessment))


def _page(assessment: Assessment) -> str:
    fit = assessment.fit
    titles = "The promise beside the replay", "The gain by capacity", "The gain by lifetime"
    gains = []
    for draw, title in zip(DRAWINGS, titles, strict=True):
        sheet = Sheet(3.8, 3.2)
        draw(sheet.panels()[0, 0], assessment)
        gains.append(_image(sheet.finished(), title))
    cut_short = [f"The time limit cut short {part}." for part in assessment.left_out]
    tables = (_table(title, *content) for title, content in assessment.tables().items())
    words = assessment.optimum.explain().replace("\n    ", " ").partition("\n")[2]
    body = [
        "<h1>What would learning gain?</h1>",
        f'<p class="verdict{" gain" * assessment.shows_gain}">{_text(assessment.verdict)}</p>',
        f'<div class="row">{"".join(gains)}</div>',
        _section("What was assumed", [*assessment.assumptions, *cut_short]),
        f'<div class="row">{"".join(tables)}</div>',
        _section("The check on held-out workers", assessment.replay_lines()),
        _section("The groups", [str(fit.label_gain)] if fit.label_gain else []),
        _section(
            "What was read",
            [
                *fit.log.headline().splitlines(),
                *(f"Measured: {part}" for part in fit.market.origin.measured),
                *fit.notes,
            ],
        ),
        _section("Reasons for doubt", fit.warnings),
        "<h2>The types of worker</h2>",
        _image(plot_fit(fit), "Each type's payoff at each job"),
        f'<h2>The best policy</h2><p class="words">{_text(words)}</p>',
        _image(plot_routing(assessment.optimum), "Each type's share of periods on each job"),
        f"<footer>{METHOD} Made by fluidmatch {__version__}.</footer>",
    ]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        "<title>What would learning gain?</title>",
        f"<style>{STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body]
    return "\n".join([*lines, "</body>", "</html>", ""])


def _text(text: str) -> str:
    return escape(printable(text))


def _section(title: str, sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(sentence)}</li>" for sentence in sentences)
    return items and f"<h2>{title}</h2><ul>{items}</ul>"


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    title += f" (the first {MOST_ROWS} of {len(rows)})" * (len(rows) > MOST_ROWS)
    body = "".join(row(cells, "td") for cells in rows[:MOST_ROWS])
    return f"<table><caption>{title}</caption>{row(header, 'th')}{body}</table>"


def _image(figure: DataFigure, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=200, metadata={"Software": None})
    data = base64.b64encode(stream.getvalue()).decode()
    width = round(100 * figure.get_figwidth())
    return f'<img src="data:image/png;base64,{data}" width="{width}" alt="{escape(description)}">'
