"""A rule at the prices that clear the jobs, against the simulator, the tree and the optimum."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.studies.scoring import RULES
from tests.helpers import CHAIN, FIG_1, LIMITED, PAID, PAIR, fewer, markets, stars


class Impatient:
    """Laplace's rule of succession, with a liking for the last job that fades with age."""

    def scores(self, counts, age):
        wins, losses = counts[:, ::2], counts[:, 1::2]
        return (wins + 1) / (wins + losses + 2) + np.eye(wins.shape[1])[-1] / (age + 1)


def test_greedy_in_two_periods_has_a_closed_form():
    # Hard jobs earn 0.45 at first. Those who won go on, and the others take the easy jobs.
    market = FIG_1.replaced(capacity=[9, 9], payoff=[[0.5, 0.8], [0.5, 0.1]], mass=[0.6, 0.4])
    first = 0.6 * 0.8 + 0.4 * 0.1
    second = 0.6 * 0.8**2 + 0.4 * 0.1**2 + (1 - first) * 0.5
    assert fm.equilibrium(market, "greedy", 2).value == pytest.approx((first + second) / 2)


@pytest.mark.parametrize(
    ("market", "life", "rule"),
    [
        *((FIG_1, 8, rule) for rule in RULES),
        (CHAIN, 8, "greedy"),
        (fm.load_market("scarce"), 6, "thompson"),
        (stars(), 5, "thompson"),
        (PAID, 6, "greedy"),
        (LIMITED, 6, "thompson"),
        (PAIR, fm.Lifetime.poisson(5), "thompson"),
        (FIG_1, fm.Lifetime.fixed(8, [0.2, 0]), "running-average"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_large_market_with_a_large_buffer_earns_the_same(market, life, rule):
    cleared = fm.equilibrium(market, rule, life)
    run = fm.simulate(market, rule, life, scale=300, buffer=10_000, periods=3000, warmup=3000)
    best = fm.solve_known_types(market, life).value
    assert cleared.value / best == pytest.approx(run.ratio, abs=0.002 + 3 * run.standard_error)


@fewer
@given(markets(3, 2), st.sampled_from([*RULES, Impatient()]), st.integers(2, 4))
def test_the_policy_clears_the_jobs_on_the_tree_and_never_beats_the_optimum(market, rule, life):
    cleared = fm.equilibrium(market, rule, life)
    assert cleared.feasible or rule == "ucb"
    on_the_tree = fm.evaluate(market, cleared.policy, life, "tree")
    assert on_the_tree.routing == pytest.approx(cleared.routing, abs=1e-8)
    if cleared.feasible:
        spare = np.minimum(market.capacity, 1e9) - market.demand(on_the_tree.routing)
        assert on_the_tree.feasible
        assert np.minimum(cleared.prices, spare).max() < 1e-6 * market.total_mass
        assert cleared.value <= fm.solve(market, life).upper_bound + 1e-8


def test_dropping_rare_states_loses_under_a_millionth():
    cleared = fm.equilibrium(PAIR, "thompson", 60)
    assert cleared.value == pytest.approx(fm.evaluate(PAIR, cleared.policy, 60).value, abs=1e-7)


@pytest.mark.parametrize(
    ("market", "rule"), [(FIG_1, "thompson"), (FIG_1, "greedy"), (PAIR, "greedy")]
)
def test_a_sample_is_no_further_off_than_its_standard_error_says(market, rule):
    exact = fm.equilibrium(market, rule, 24).lifetime_regret
    runs = [fm.equilibrium(market, rule, 24, "sampled", 1000, seed) for seed in range(20)]
    errors = [(run.lifetime_regret - exact) / run.standard_error for run in runs]
    assert 0.3 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_where_no_prices_clear_the_job_and_the_excess_are_named():
    found = fm.equilibrium(FIG_1.replaced(capacity=[0.9, 0.1]), "ucb", 4)
    assert (found.feasible, found.lifetime_regret, found.regret) == (False, None, None)
    assert found.overused == pytest.approx({"hard": 1 / 4 - 0.1})  # Everyone tries it once.
    assert "hard is overused by 0.15" in str(found)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (lambda counts, age: counts, r"Broken gives .*shape \(1, 4\) at the counts \[0, 0, 0, 0\]"),
        (lambda counts, age: np.where(counts[:, :2] > 0, np.nan, [1, 0]), r"Broken.*nan.*age 1"),
        (lambda counts, age: None, "Broken gives an array of object"),
    ],
)
def test_a_broken_rule_is_named_with_its_state(scores, message):
    with pytest.raises(fm.InputError, match=message):
        fm.equilibrium(FIG_1, type("Broken", (), {"scores": staticmethod(scores)})(), 3)


@pytest.mark.parametrize(("lifetime", "method"), [(10**6, "auto"), (500, "lattice")])
def test_work_past_the_limit_is_refused_with_what_fits(lifetime, method):
    with pytest.raises(fm.TooLargeError, match=r"\d.* fit"):
        fm.equilibrium(CHAIN, "ucb", lifetime, method)


def test_a_curve_takes_rules_policies_and_their_makers():
    policies = {
        "mine": "thompson",
        "own": Impatient(),
        "fixed": fm.Greedy(FIG_1),
        "made": lambda market, lifetime: fm.solve(market, lifetime).policy,
    }
    curve = fm.regret_curve(FIG_1, [3, 6], policies=policies)
    row = curve.table()[1]
    assert row["mine"] == fm.equilibrium(FIG_1, "thompson", 6).lifetime_regret
    assert row["own"] == fm.equilibrium(FIG_1, Impatient(), 6).lifetime_regret
    assert row["fixed"] == fm.evaluate(FIG_1, policies["fixed"], 6).lifetime_regret
    assert row["made"] == pytest.approx(row["optimum_high"])
    assert set(policies) <= {line.get_label() for line in curve.plot().axes[0].lines}
    assert "mine" in str(curve)


def test_what_the_manual_says_of_the_papers_examples():
    def regrets(market, lifetime):
        row = fm.regret_curve(market, [lifetime], policies=["greedy", "thompson"]).table()[0]
        return row["greedy"], row["deem"], row["thompson"]

    greedy, deem, thompson = regrets(FIG_1, 50)
    assert greedy < deem < thompson / 1.9
    greedy, deem, thompson = regrets(PAIR, 50)
    assert greedy < deem == pytest.approx(thompson, rel=0.05)
    late = fm.equilibrium(PAIR, "greedy", 500, samples=2000)
    deem = fm.evaluate(PAIR, fm.Deem(PAIR, 500), 500)
    assert late.lifetime_regret - 3 * late.standard_error > deem.lifetime_regret


def test_the_commands_give_the_same_regret():
    def run(*words):
        return json.loads(CliRunner().invoke(app, [*words, "--json"]).stdout)

    alone = run("equilibrium", "expert-novice", "--policy", "greedy", "-N", "8")
    curve = run("curve", "expert-novice", "--policies", "greedy", "--lifetimes", "8")
    assert alone["lifetime_regret"] == curve["points"][0]["greedy"] > 0


def test_counts_that_go_past_a_qualification_test_are_refused():
    policy = fm.equilibrium(FIG_1, fm.QueuePolicy("qualification-test", tests=1), 4).policy
    assert policy.decide(np.array([[1, 0, 0, 1]]))[0] == pytest.approx(policy([(0, 1), (1, 0)]))
    with pytest.raises(fm.InputError, match="with a history"):
        policy.decide(np.array([[1, 1, 0, 1]]))
