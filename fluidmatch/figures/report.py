"""An assessment as one web page, which holds its own pictures and fetches nothing."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from fluidmatch import __version__
from fluidmatch.assessment.advice import WORDS, baseline_in_words, rule_in_words
from fluidmatch.assessment.assessment import Assessment
from fluidmatch.figures.canvas import DataFigure, Sheet
from fluidmatch.figures.files import check_report_path
from fluidmatch.figures.gains import DRAWINGS, draw_jobs_served
from fluidmatch.figures.matrices import plot_fit, plot_routing
from fluidmatch.matcher.report import Report
from fluidmatch.model.lifetime import mean_life
from fluidmatch.support.atomic import write_text
from fluidmatch.support.paths import PathLike
from fluidmatch.support.text import printable

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""The browser then refuses to fetch or run anything, whatever a name holds."""

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 62rem; margin: 0 auto; padding: 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.25rem; margin-top: 2rem; break-after: avoid; }
.verdict { font-size: 1.2rem; padding: 0.8rem 1rem; border-left: 6px solid #E69F00;
           background: #f5f5f5; }
.verdict.gain { border-color: #009E73; }
.card { margin: 0; align-self: stretch; padding: 0.7rem 1rem; border: 1px solid #ddd; }
.card b { display: block; font-size: 1.8rem; }
.appendix { margin-top: 3rem; border-top: 2px solid #1a1a1a; break-before: page; }
.row { display: grid; gap: 1rem; align-items: start;
       grid-template-columns: repeat(auto-fit, minmax(min(13rem, 100%), 1fr)); }
img { max-width: 100%; height: auto; break-inside: avoid; }
table { border-collapse: collapse; width: 100%; max-width: 34rem; margin-bottom: 1.2rem; }
.table { max-width: 100%; overflow-x: auto; }
caption { text-align: left; font-weight: 600; }
th, td { text-align: left; padding: 0.15rem 0.6rem 0.15rem 0; border-bottom: 1px solid #ddd; }
td + td { white-space: nowrap; }
tr, li { break-inside: avoid; }
.words { white-space: pre-wrap; }
footer { margin-top: 2rem; color: #555; font-size: 0.85rem; }
@media print { body { font-size: 10.5pt; padding: 0; } }
"""

MOST_ROWS = 12
SERVED = "Demand served, the least first"
APPENDED = "By capacity", "By lifetime", "What one more job would add"

SAME_MATCHES, STARVED = 0.01, 0.1
"""Two policies within this share fill as many jobs. A job with under the second is pointed out."""

METHOD = (
    "A gain is the best policy's payoff over that of the best policy that ignores outcomes, less "
    "1, or their difference where that earns next to nothing. Its interval comes from refitting to "
    "resampled workers. The replay fits to four fifths of the workers, and runs that fit's policy "
    "on the others' own outcomes."
)

PILOT_METHOD = (
    "Two cells of equal size are compared, one from each arm. The interval may be looked at daily, "
    "and allows for the best and the worst that the open outcomes could be."
)


def save_report(assessment: Assessment | Report, path: PathLike) -> None:
    """Write an assessment, or a matcher's report, as an HTML page, atomically.

    Parameters
    ----------
    assessment
        A result of `assess`, or of `Matcher.report`.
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
    found = assessment
    write_text(path, _pilot_page(found) if isinstance(found, Report) else _assessment_page(found))


def _pilot_page(report: Report) -> str:
    is_ahead = report.difference_between is not None and report.difference_between[0] > 0
    body = [
        f'<p class="verdict{" gain" * is_ahead}">{_text(report.verdict)}</p>',
        *(
            _table(title, header, rows, len(rows))
            for title, (header, rows) in report.tables().items()
        ),
        f"<footer>{PILOT_METHOD} Made by fluidmatch {__version__}.</footer>",
    ]
    return _page("What has the pilot gained?", body)


def _assessment_page(assessment: Assessment) -> str:
    body = [
        *_decision(assessment),
        *_evidence(assessment),
        *_appendix(assessment),
        f"<footer>{METHOD} Made by fluidmatch {__version__}.</footer>",
    ]
    return _page("What would learning gain?", body)


def _page(title: str, body: list[str]) -> str:
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>{title}</title>",
        f"<style>{STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>"]
    return "\n".join([*lines, f"<h1>{title}</h1>", *body, "</body>", "</html>", ""])


def _decision(found: Assessment) -> list[str]:
    """All that the person who decides must read."""
    market, earnings = found.fit.market, found.earnings
    before, after = earnings["before"], earnings["after"]
    # Where the policies fill different numbers of jobs, a rate for each match would mislead.
    used = found.use_of(found.recommended).sum()
    if market.has_money or abs(used - earnings["matches"]) > SAME_MATCHES * used:
        what = "Earnings" if market.has_money or market.is_graded else "Successes"
        what, shown = f"{what} per worker per period", [f"{x:,.4g}" for x in (before, after)]
    elif market.is_graded:
        what, shown = "Mean rating", [f"{x / used:.2f}" for x in (before, after)]
    else:
        what, shown = "Success rate", [f"{x / used:.1%}" for x in (before, after)]
    rule = WORDS[found.recommended] if found.recommended else "learning, as promised but not shown"
    size = found.pilot.workers_per_arm
    cards = [
        (f"{what}, ignoring outcomes", shown[0]),
        (f"{what} with {rule}", shown[1]),
        ("Workers in each of a pilot's two arms", f"{size:,}" if size else "no pilot"),
    ]
    tiles = "".join(f'<p class="card">{_text(name)}<b>{figure}</b></p>' for name, figure in cards)
    kind = " gain" * (found.recommended not in (None, "as-logged"))
    return [
        f'<p class="verdict{kind}">{_text(found.recommendation)}</p>',
        f"<p>{_text(rule_in_words(found))}</p>",
        f'<div class="row">{tiles}</div>',
        f"<p>{_text(baseline_in_words(found))}</p>",
        f"<h2>Why</h2><p>{_text(found.verdict)}</p><p>{_text(found.pilot_line())}</p>",
    ]


def _evidence(found: Assessment) -> list[str]:
    drawings = [DRAWINGS[0], draw_jobs_served] if found.recommended in found.rivals else DRAWINGS
    life = f"A worker stays for {mean_life(found.optimum.lifetime):,.4g} periods, on average."
    cut_short = [f"The time limit cut short {part}." for part in found.left_out]
    doubts = ["The appendix lists reasons to doubt the fit."] * bool(found.fit.warnings)
    plain = [sentence for sentence in found.assumptions if not _is_technical(sentence)]
    starved = sum(share < STARVED for share in found.served_by(found.recommended).values())
    lines = [
        f"The policy serves under {STARVED:.0%} of the demand for {starved} of the "
        f"{len(found.served)} job types. The analysis can be run again with a minimum for each."
    ] * bool(starved)
    tables = [pair for pair in found.tables().items() if pair[0] not in APPENDED]
    return [
        _charts(found, drawings),
        _section("What was assumed", [*plain, life, *cut_short, *doubts]),
        "<h2>Simple rules, checks and jobs</h2>",
        *(f"<p>{line}</p>" for line in lines),
        *(_table(title, *content) for title, content in tables),
    ]


def _charts(found: Assessment, drawings: Iterable[Callable[[Any, Assessment], None]]) -> str:
    images = []
    for draw in drawings:
        sheet = Sheet(3.8, 3.6)
        draw(axes := sheet.panels()[0, 0], found)
        images.append(_image(sheet.finished(), axes.get_title("left") or axes.get_title()))
    return f'<div class="row">{"".join(images)}</div>'


def _is_technical(sentence: str) -> bool:
    return "N =" in sentence or "--" in sentence


def _appendix(found: Assessment) -> list[str]:
    """What an analyst needs to check the work. Symbols and flags appear only here."""
    fit = found.fit
    tables = [
        _table(title, *content) for title, content in found.tables().items() if title in APPENDED
    ]
    if len(found.served) > MOST_ROWS:
        header, rows = found.tables()[SERVED]
        tables.append(_table("Demand served, for every job", header, rows, len(rows)))
    words = found.optimum.explain().replace("\n    ", " ").partition("\n")[2]
    measured = (f"Measured: {part}" for part in fit.market.origin.measured)
    return [
        '<h1 class="appendix">Appendix</h1>',
        _section("The check on held-out workers", found.replay_lines()),
        _section("More of what was assumed", filter(_is_technical, found.assumptions)),
        _section("The groups", [str(fit.label_gain)] if fit.label_gain else []),
        _section("What was read", [*fit.log.headline().splitlines(), *measured, *fit.notes]),
        _section("Reasons for doubt", fit.warnings),
        "<h2>The types of worker</h2>",
        _image(plot_fit(fit), "Each type's payoff at each job"),
        f'<h2>The optimal policy</h2><p class="words">{_text(words)}</p>',
        _image(plot_routing(found.optimum), "Each type's share of periods on each job"),
        _charts(found, DRAWINGS[1:] if found.recommended in found.rivals else []),
        f'<div class="row">{"".join(tables)}</div>',
    ]


def _text(text: str) -> str:
    return escape(printable(text))


def _section(title: str, sentences: Iterable[str]) -> str:
    items = "".join(f"<li>{_text(sentence)}</li>" for sentence in sentences)
    return items and f"<h2>{title}</h2><ul>{items}</ul>"


def _table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], most: int = MOST_ROWS
) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>"

    title += f" (the first {most} of {len(rows)})" * (len(rows) > most)
    body = "".join(row(cells, "td") for cells in rows[:most])
    return (
        f"<div class=table><table><caption>{title}</caption>{row(header, 'th')}{body}</table></div>"
    )


def _image(figure: DataFigure, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=200, metadata={"Software": None})
    data = base64.b64encode(stream.getvalue()).decode()
    width = round(100 * figure.get_figwidth())
    return f'<img src="data:image/png;base64,{data}" width="{width}" alt="{escape(description)}">'
