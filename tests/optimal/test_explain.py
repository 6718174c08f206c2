"""The policy in words says what the policy does."""

import re

import pytest

import fluidmatch as fm
from tests.helpers import FIG_1, FREE, PAIR, random_market, stars


@pytest.mark.parametrize("method", ["tree", "lattice", "grid", "points"])
def test_one_hard_job_that_reveals_the_type_is_told_alike_by_every_engine(method):
    market = fm.Market([[0.5, 1], [0.5, 0]], [1, 1], [9, 9], ["pro", "novice"], ["easy", "hard"])
    lines = fm.solve(market, 5, method).explain().splitlines()
    assert lines[1:4] == [
        "A new worker gets hard.",
        "If she always wins: hard for the rest of her life.",
        "If she always loses: hard for 1 period, then easy for the rest of her life.",
    ]
    assert lines[4].startswith("By period 2,")
    assert lines[6:] == [
        "  pro: hard",
        "  novice: easy",
        "Learning costs 0.1 a period, or 6.67% of V*: 0.25 for each worker.",
    ]


def test_the_late_shares_are_those_of_the_history_tree():
    best = fm.solve(FIG_1, 6)
    state = fm.steady_state(FIG_1, best.policy, 6)
    last = [len(history) == 5 for history in state.histories]
    on_hard = state.masses[last, 0] @ state.choices[last, 1] / state.masses[last, 0].sum()
    assert re.search(rf"expert: .*hard \({on_hard:.0%}\)", best.explain())


@pytest.mark.parametrize(
    "solved",
    [
        lambda: fm.solve(PAIR, 10**9),
        lambda: fm.solve(FREE, 10**6),
        lambda: fm.solve(random_market(30, 40), 10, effort=0.003),
        lambda: fm.solve(stars(), fm.Lifetime.geometric(1000, [0.01, 0, 0]), effort=0.002),
        lambda: fm.maximize(FIG_1, 1, lambda x: x[0, 0]),
    ],
)
def test_any_policy_fits_a_screen(solved):
    lines = solved().explain().splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100


def test_a_type_that_has_quit_is_said_to_have_quit():
    market = fm.Market([[0.9, 0.8], [0.2, 0.1]], [0.1, 0.9], [0.6, 0.6], ["expert", "novice"])
    best = fm.solve(market, fm.Lifetime.fixed(12, [0.7, 0]))
    state = fm.evaluate(market, best.policy, fm.Lifetime.fixed(10, [0.7, 0]))
    left = (12 * best.routing - 10 * state.routing).sum(axis=1) / 2
    for name, share in zip(market.workers, left, strict=True):
        said = f"{name} ({share:.0%} have not quit)" if share > 0.005 else f"{name}: over 99.5%"
        assert said in best.explain()


def test_a_streak_ends_where_she_is_sure_to_quit_or_it_cannot_go_on():
    text = fm.solve(FIG_1, fm.Lifetime.fixed(4, [1, 0])).explain()
    assert re.search(r"always loses: (most often )?\w+, and she quits\.", text)
    sure = fm.Market([[1.0]], [1], [2], jobs=["easy"])
    assert "always loses: easy, where that cannot happen." in fm.solve(sure, 3).explain()


def test_the_types_that_are_not_listed_come_with_their_share():
    assert "and 2 other types, 20% of the arrivals" in fm.solve(random_market(10, 2), 2).explain()
