"""One master and its sources: who works next, and what they prove together."""

from types import SimpleNamespace

import pytest

import fluidmatch as fm
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.engines import GRID, POINTS, PROOF
from fluidmatch.optimal.master.scheduler import LEAST_WEIGHT, share_work
from fluidmatch.optimal.solve import run_engines
from tests.helpers import CHAIN, FREE, LIMITED, assert_attains, stars
from tests.samples import TIED


def stints_of(*cuts):
    """The stints of a source that multiplies the gap by the first cut, over those of the second."""
    master, meter, stints = SimpleNamespace(gap=1.0), Meter(Budget(), 1e12), [0, 0]

    def source(number):
        while meter.left:
            meter.spend(1e9)
            master.gap *= cuts[number]
            stints[number] += 1
            yield

    share_work(master, meter, [source(0), source(1)])
    return stints[0] / stints[1]


def test_work_goes_to_the_source_that_closes_the_gap_and_none_starves():
    assert stints_of(1.0, 0.9) == pytest.approx(LEAST_WEIGHT / (1 + LEAST_WEIGHT), rel=0.05)


@pytest.mark.parametrize(
    ("market", "life"),
    [(CHAIN, 40), (CHAIN, fm.Lifetime.fixed(30, [0.05, 0])), (stars(), 12), (LIMITED, 20)],
)
def test_graphs_with_proofs_bracket_the_exact_value(market, life):
    exact = fm.solve(market, life, "lattice")
    found = run_engines([GRID, POINTS, PROOF], market, life, 0.002, Budget(0.005))
    assert found.value - 1e-9 <= exact.value <= found.upper_bound + 1e-9
    assert found.upper_bound - found.value < 0.01 * exact.regret + 1e-4
    assert_attains(market, fm.evaluate(market, found.policy, life).routing, found.value)


def test_the_same_effort_gives_the_same_answer_on_any_number_of_threads(monkeypatch):
    found = []
    for threads in "12":
        monkeypatch.setenv("FLUIDMATCH_THREADS", threads)
        found.append(fm.solve(TIED, 2000, effort=0.002).lifetime_regret_between)
    assert found[0] == found[1]


def test_a_chain_closes_in_a_million_periods_at_a_small_effort():
    assert fm.solve(CHAIN, 10**6, effort=0.02).converged


@pytest.mark.parametrize("lifetime", [10**8, 10**9])
def test_prices_far_from_those_of_known_types_are_found_in_the_longest_lives(lifetime):
    market = fm.Market([[1, 0.2], [0.2, 1]], [0.3, 0.5], [0.3, 0.5])
    best = fm.solve(market, lifetime, effort=0.01)
    assert best.converged
    assert best.lifetime_regret == pytest.approx(fm.solve(market, 10**4).lifetime_regret, rel=0.02)


def test_free_learning_closes_in_the_longest_life():
    assert fm.solve(FREE, 10**9, effort=0.01).converged


def test_a_heading_gives_the_width_as_a_share_of_the_regret():
    best = fm.solve(CHAIN, 10**6, effort=1e-4)
    shown = float(str(best).partition("a width of ")[2].partition("%")[0]) / 100
    assert best.width <= shown <= 1.1 * best.width


def test_sources_that_all_gain_next_to_nothing_share_the_work_evenly():
    assert stints_of(1.0, 1 - 1e-6) == pytest.approx(1, rel=0.02)
