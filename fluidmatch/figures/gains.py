"""An assessment's gain: beside its replay, and under other assumptions."""

from __future__ import annotations

import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import NullLocator, PercentFormatter

from fluidmatch.assessment.assessment import Assessment
from fluidmatch.figures.canvas import BLUE, GREEN, GREY, ORANGE, DataFigure, Sheet, Where, label
from fluidmatch.model.lifetime import as_lifetime
from fluidmatch.support.arrays import CLEAR
from fluidmatch.support.text import rows_of

MOST_JOBS = 10


def plot_assessment(assessment: Assessment, *, ax: Where = None) -> DataFigure:
    """The promise beside the replay, and the gain by capacity and by lifetime.

    On a single `ax`, only the first of these is drawn.

    Parameters
    ----------
    assessment
        A result of `assess`.
    ax
        Where to draw: an `Axes`, one for each panel, or a figure. By default, a new figure.

    Returns
    -------
    DataFigure
        The figure. One of its own has `save`, `show`, and its data in `rows`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> log = {"worker": list("aaaabbbb"), "job": list("xxyyxxyy")}
    >>> log["success"] = [1, 1, 0, 0, 0, 0, 1, 1]
    >>> figure = fm.figures.plot_assessment(fm.assess(log, types=2, lifetime=3))
    >>> len(figure.axes)
    3
    """
    figure = Sheet(11.0, 3.6, ax)
    drawings = DRAWINGS[: 1 if figure.has_one_axes else None]
    for axes, draw in zip(figure.panels(1, len(drawings))[0], drawings, strict=True):
        draw(axes, assessment)
    figure.rows = rows_of(assessment.table())
    return figure.finished()


def _promise_and_replay(axes: Axes, assessment: Assessment) -> None:
    """The recommended rule comes first, in green."""

    def row(name: str, label: str, gain: float, error: float) -> tuple[str, float, Any, str]:
        interval = gain - CLEAR * error, gain + CLEAR * error
        if name == assessment.recommended:
            return f"{label}\n(advised)", gain, interval, GREEN
        return label, gain, interval, ORANGE if name == "optimum" else GREY

    rows = [("optimum,\npromised", assessment.gain, assessment.gain_between, BLUE)]
    if replay := assessment.replay:
        name = "replay,\nin doubt" if replay.doubt else "optimum,\nreplayed"
        rows.append(row("optimum", name, replay.gain, replay.standard_error))
    for name, rival in assessment.rivals.items():
        rows.append(row(name, name.replace("-", "\n"), rival.gain, rival.standard_error))
    rows.sort(key=lambda entry: entry[-1] != GREEN)
    for place, (_, gain, interval, colour) in enumerate(rows):
        axes.plot(interval or (), [place, place] if interval else (), color=colour, lw=3)
        axes.plot(gain, place, "o", color="black", ms=6)
        axes.annotate(
            assessment.shown(gain, "+"),
            (gain, place),
            (0, 6),
            textcoords="offset points",
            ha="center",
        )
    axes.axvline(0, color=GREY, ls="--", lw=1)
    axes.set_yticks(range(len(rows)), [name for name, *_ in rows])
    axes.set_ylim(len(rows) - 0.4, -0.7)
    axes.margins(x=0.12)
    _format(axes.xaxis, assessment)
    label(axes, "gain over ignoring outcomes", "", "The gain, with 95% intervals")


def draw_jobs_served(axes: Axes, assessment: Assessment) -> None:
    """The jobs that the recommended rule serves least."""
    served = list(assessment.served_by(assessment.recommended).items())[:MOST_JOBS]
    axes.barh(range(len(served)), [share for _, share in served], color=GREEN)
    axes.set_yticks(
        range(len(served)), [textwrap.shorten(job, 24, placeholder="…") or "…" for job, _ in served]
    )
    axes.invert_yaxis()
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    label(axes, "share of demand served", "", "Jobs under the advised rule")


def _by_capacity(axes: Axes, assessment: Assessment) -> None:
    records = assessment.by_capacity
    used = float(assessment.fit.market.capacity.sum())
    _line(axes, [r["capacity"] for r in records], [r["gain"] for r in records], used, assessment)
    label(
        axes, "jobs per worker per period", "the optimum's gain", "If the capacity were different"
    )
    axes.legend(frameon=False, fontsize="small")


def _by_lifetime(axes: Axes, assessment: Assessment) -> None:
    life = as_lifetime(assessment.optimum.lifetime)
    observed = [r for r in assessment.by_lifetime if "observed" in r["lives"]]
    others = [r for r in assessment.by_lifetime if r not in observed]
    means = [r["lifetime"] for r in others]
    _line(axes, means, [r["gain"] for r in others], life.mean, assessment)
    for record in observed:
        axes.plot(record["lifetime"], record["gain"], "D", color=ORANGE, label="the log's lives")
    axes.set_xscale("log")
    axes.set_xticks(means, [f"{mean:,.0f}" for mean in means])
    axes.xaxis.set_minor_locator(NullLocator())
    label(axes, "mean life, in periods", "the optimum's gain", "If lives were different")
    axes.legend(frameon=False, fontsize="small")


def _line(
    axes: Axes, xs: list[float], gains: list[float], used: float, assessment: Assessment
) -> None:
    axes.plot(xs, gains, "o-", color=BLUE, ms=4)
    axes.plot(used, assessment.gain, "o", mfc="none", mec="black", ms=11, label="as assumed")
    axes.axhline(0, color=GREY, ls="--", lw=1)
    axes.margins(0.1)
    _format(axes.yaxis, assessment)


def _format(axis: Axis, assessment: Assessment) -> None:
    if assessment.is_share:
        axis.set_major_formatter(PercentFormatter(1))


DRAWINGS = _promise_and_replay, _by_capacity, _by_lifetime
