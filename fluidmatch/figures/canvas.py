"""The look that all figures share, and a figure that keeps its data."""

from __future__ import annotations

import io
import sys
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

from fluidmatch.figures.files import check_figure_path, data_path, picture_format
from fluidmatch.figures.fonts import supply_fonts
from fluidmatch.model.market import EXAMPLES, Market, example
from fluidmatch.support.atomic import replacing
from fluidmatch.support.errors import InputError
from fluidmatch.support.paths import PathLike
from fluidmatch.support.text import some_of
from fluidmatch.tables.writing import write_table

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, YELLOW = PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
)
GREY = "#777777"
DASHES = ("-", "--", "-.", ":")
MAX_NAMED = 13
"""No more jobs than this are named in a legend."""


class DataFigure(Figure):
    """A figure with `rows`, the table behind it, header first. Only `show` touches pyplot."""

    def __init__(self, width: float = 6.4, height: float = 4.2) -> None:
        super().__init__(figsize=(width, height), layout="constrained")
        self.rows: list[Sequence[object]] = []

    def draw(self, renderer: RendererBase) -> None:
        """Draw, with fonts that have the letters of users' names."""
        supply_fonts(self)
        super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Matplotlib's, with TrueType fonts in place of the Type 3 ones that publishers refuse."""
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def save(self, path: PathLike) -> None:
        """Write the picture as PNG, SVG or PDF, and its data beside it as CSV, atomically.

        Nothing is written if that would replace a CSV which is not a figure's data.
        """
        check_figure_path(path)
        kind = picture_format(path)
        unstamped: Any = {
            "png": {"Software": None},
            "svg": {"Date": None},
            "pdf": {"CreationDate": None},
        }[kind]
        with replacing(path) as stream:
            self.savefig(stream, format=kind, dpi=150, metadata=unstamped)
        write_table(data_path(path), self.rows)

    def show(self, warn: bool = True) -> None:
        """Show it in a notebook's output, or else in a window of pyplot's."""
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        if hasattr(shell, "kernel"):
            sys.modules["IPython"].display.display(self)
            return
        from matplotlib import pyplot

        if self.canvas.manager is None:
            canvas = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas
            canvas.figure = self
            self.set_canvas(canvas)
        pyplot.show()

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png")
        return stream.getvalue()


Where = Any
"""Where to draw: an `Axes`, one for each panel, a figure or a subfigure. None makes a figure."""


class Sheet:
    """A plot in the making, on a figure of its own or on what a user gave as `ax`.

    `host` is the figure or subfigure, and `rows` is the table behind the plot. A figure of its own
    names the `market` at its top.
    """

    def __init__(
        self, width: float, height: float, ax: Where = None, market: Market | None = None
    ) -> None:
        self.rows: list[Sequence[object]] = []
        self.axes: list[Axes] = []
        self._given = [] if ax is None or isinstance(ax, FigureBase) else list(np.ravel(ax))
        if not all(isinstance(axes, Axes) for axes in self._given):
            raise InputError(f"ax is {ax!r}; give matplotlib axes, or a figure.")
        self._is_own = ax is None
        self.host: Any = DataFigure(width, height) if ax is None else ax
        if self._given:
            self.host = self._given[0].figure
        self._subject = [] if market is None else [market_name(market)]
        if self._is_own and self._subject:
            self.title()

    @property
    def has_one_axes(self) -> bool:
        """Whether the user gave a single `Axes`. A plot may then keep to its main panel."""
        return len(self._given) == 1

    def panels(self, rows: int = 1, columns: int = 1, **options: Any) -> Any:
        """A two-dimensional array of styled axes."""
        if not self._given:
            grid = self.host.subplots(rows, columns, squeeze=False, **options)
        elif len(self._given) == rows * columns:
            grid = np.array(self._given, dtype=object).reshape(rows, columns)
        else:
            raise InputError(
                f"This plot has {rows * columns} panels, and ax has {len(self._given)}. Give axes "
                "for each, or a figure."
            )
        for axes in grid.flat:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(color="#e8e8e8", linewidth=0.6)
            axes.set_axisbelow(True)
        self.axes += list(grid.flat)
        return grid

    def legend_below(self, columns: int, handles: Sequence[Any] = ()) -> None:
        """One legend for all panels: outside them, or in the last if the layout is not ours."""
        entries = {handle.get_label(): handle for handle in handles} or {
            label: handle
            for axes in self.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
            if _is_in_view(handle, axes)
        }
        if self._is_own:
            place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
            self.host.legend(entries.values(), entries, **place)
        else:
            self.axes[-1].legend(entries.values(), entries, fontsize="small")

    def title(self, *texts: str) -> None:
        """A title over all panels, unless the figure may hold others too."""
        if not self._given:
            self.host.suptitle(". ".join([*self._subject, *texts]), fontsize=11)

    def finished(self) -> DataFigure:
        """The figure. A user's own comes back as it is, without `rows` or `save`."""
        figure = self.host.figure
        if self._is_own:
            figure.rows = self.rows
        else:
            supply_fonts(figure)
        return cast(DataFigure, figure)


def _is_in_view(handle: Any, axes: Axes) -> bool:
    """False for a line that has data, none of which is within the axes' range of heights."""
    if not isinstance(handle, Line2D) or handle.get_transform() is not axes.transData:
        return True
    heights, (low, high) = np.asarray(handle.get_ydata(), float), sorted(axes.get_ylim())
    return not len(heights) or bool((heights <= high).any() and (heights >= low).any())


def market_name(market: Market) -> str:
    """An example's name, or else that of the market's jobs."""
    names = [name for name in EXAMPLES if example(name) == market]
    return (
        f"Market: {names[0]}"
        if names
        else plain(f"Market with the jobs {some_of(market.jobs)}", 70)
    )


def plain(name: str, width: int = 24) -> str:
    """A user's text, wrapped, and safe from mathtext and from the legend's rule on underscores."""
    text = "\n".join(textwrap.wrap(name, width, max_lines=3, placeholder="…"))
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def action_colour(market: Market, action: int) -> str:
    """A job's colour, or grey for idle."""
    return GREY if action == len(market.jobs) else PALETTE[action % len(PALETTE)]


def job_line(market: Market, job: int) -> dict[str, Any]:
    """The style and label of a job's line. Dashes tell jobs apart once the colours run out."""
    dash = DASHES[job // len(PALETTE) % len(DASHES)]
    return {
        "color": action_colour(market, job),
        "linestyle": dash,
        "label": plain(market.jobs[job]),
    }


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    """Label a panel."""
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=11)


def pale(colour: str) -> tuple[float, ...]:
    """A tint that black text reads well on."""
    return tuple(0.75 + 0.25 * part for part in to_rgba(colour))
