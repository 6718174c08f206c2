"""Names in scripts that matplotlib's own font lacks."""

import warnings

import matplotlib

import fluidmatch as fm
from tests.helpers import FIG_1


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
