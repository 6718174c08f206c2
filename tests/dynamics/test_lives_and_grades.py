"""Random lives, quits and graded outcomes: the theory, policies, simulator and files."""

import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import entropy
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app
from fluidmatch.files.markets import FORMATS
from tests.helpers import FIG_1, fewer, replay_wide, stars, wide_problem
from tests.samples import QUITTING

Lifetime = fm.Lifetime


@pytest.mark.parametrize(
    "life", [Lifetime.poisson(7.5), Lifetime.geometric(4), Lifetime.observed([3, 3, 12, 40])]
)
def test_a_lifes_draws_follow_its_survival(life):
    drawn = life.draw(np.random.default_rng(0), 100_000)
    assert life.survival(400).sum() == pytest.approx(life.mean)
    assert (drawn[:, None] > np.arange(15)).mean(axis=0) == pytest.approx(
        life.survival(15), abs=0.007
    )
    assert life.median == np.quantile(drawn, 0.49, method="lower")
    assert pickle.loads(pickle.dumps(life)) == Lifetime.from_dict(life.to_dict()) == life


@fewer
@given(st.integers(0, 10**6), st.sampled_from([fm.Greedy, fm.Thompson, fm.Ucb]))
def test_a_count_policy_has_one_routing_by_every_method(seed, kind):
    market, life = wide_problem(seed)
    policy = kind(market)
    routing = replay_wide(market, policy, life)
    assert fm.evaluate(market, policy, life).routing == pytest.approx(routing, abs=1e-12)
    assert fm.evaluate(market, policy, life, "sampled", 40_000).routing == pytest.approx(
        routing, abs=0.02
    )
    settled = fm.transient(market, policy, life, life.longest + 1)
    assert settled.payoff[-1] == pytest.approx(market.value(routing))


@pytest.mark.parametrize("kind", [fm.Deem, fm.LearnThenExploit])
def test_a_phased_policy_with_grades_and_random_lives_is_what_the_tree_says(kind):
    market, life = stars([2, 2]), Lifetime.observed([2, 5, 6])
    policy = kind(market, life) if kind is fm.Deem else kind(market, life, rounds=2)
    routing = replay_wide(market, policy, life)
    assert fm.evaluate(market, policy, life).routing == pytest.approx(routing, abs=1e-12)
    assert fm.evaluate(market, policy, life, "sampled", 100_000).routing == pytest.approx(
        routing, abs=0.01
    )


def test_the_constant_uses_the_kl_of_the_grades():
    safe, good, bad = [0, 1, 0], [0.1, 0.2, 0.7], [0.6, 0.3, 0.1]
    market = fm.Market.graded([[safe, good], [safe, bad]], [1, 3, 5], [0.5, 0.5], [2, 2])
    assert fm.learning_goals(market).constant == pytest.approx(0.5 * (3 - 2) / entropy(bad, good))


@pytest.mark.parametrize("policy", ["optimal", "planned"])
@pytest.mark.parametrize("life", [QUITTING, Lifetime.geometric(4, [0.4, 0, 0])])
def test_the_simulator_earns_what_the_fluid_model_says(policy, life):
    market = stars([0.4, 0.3] if policy == "planned" else [2, 2])
    best = fm.solve(market, life, effort=0.01)
    settings = (
        {"scale": 2000, "periods": 300} if policy == "planned" else {"periods": 250, "scale": 40}
    )
    run = fm.simulate(market, policy if policy == "planned" else best.policy, life, **settings)
    share = best.value / best.known_types.value
    assert abs(run.ratio - share) < 4 * run.standard_error + 0.01 * (policy == "planned")
    assert run.routing == pytest.approx(best.routing, abs=0.08)


@pytest.mark.parametrize("policy", ["planned", "deem", "ucb"])
def test_a_graded_matcher_learns_and_is_saved(tmp_path, policy):
    history = {"worker": ["ana", "ana"], "job": ["job2", "job2"], "rating": [1, 3]}
    matcher = fm.Matcher(stars(), QUITTING, policy, history=history)
    assert matcher.belief("ana")["worker2"] == pytest.approx(0.18 / 0.2)
    matcher.add_jobs("job1", 90)
    made = matcher.assign("bo", "job2")
    with pytest.raises(fm.InputError, match="from 0 to 2"):
        matcher.record(made, 5)
    matcher.record(made, 2)
    matcher.save(tmp_path / "state.json")
    again = fm.Matcher.load(tmp_path / "state.json")
    assert again.belief("bo")["worker1"] == pytest.approx(0.8 / 1.4)
    assert again.assign("ana") == matcher.assign("ana")


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_graded_market_is_saved(tmp_path, suffix):
    fm.save_market(stars(), tmp_path / f"m{suffix}")
    assert fm.load_market(tmp_path / f"m{suffix}") == stars()


def test_any_policy_of_a_wider_model_is_saved_as_an_archive(tmp_path):
    life = Lifetime([0.5, 0, 0.5], [0.2, 0, 0])
    best = fm.solve(stars(), life, "tree")
    fm.save_policy(best.policy, tmp_path / "p.npz")
    assert replay_wide(stars(), fm.load_policy(tmp_path / "p.npz", stars()), life) == pytest.approx(
        best.routing
    )
    with pytest.raises(fm.InputError, match=r"p\.npz"):
        fm.save_policy(best.policy, tmp_path / "p.csv")


@pytest.mark.parametrize("command", ["solve", "evaluate --policy optimal"])
def test_the_commands_take_lives_and_quits(command):
    line = f"{command} expert-novice -N 12 --quit 0.2,0 --json"
    answer = json.loads(CliRunner().invoke(app, line.split()).stdout)
    assert answer["value"] == pytest.approx(0.703561598, abs=1e-8)
    assert (answer["lifetime"], answer["lifetimes"]["quit"]) == (12, [0.2, 0])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Lifetime([0.5, 0.4]), "sum to 0.9"),
        (lambda: Lifetime([1.5, -0.5]), "chance of a life of 1"),
        (lambda: Lifetime(30), "Lifetime.fixed"),
        (lambda: Lifetime.observed([3, -1]), "length of a life is -1"),
        (lambda: Lifetime.geometric(0.5), "mean life"),
        (lambda: Lifetime.fixed(5, [2, 0]), "chance of quitting"),
        (lambda: Lifetime.fixed(10**6, [0.1, 0]), "100,000 fit with quits"),
        (lambda: Lifetime.poisson(1e9), "2,000,000 fit"),
        (lambda: fm.solve(stars(), Lifetime.fixed(5, [0.1, 0])), "quit has 2 entries.*3 outcomes"),
        (lambda: fm.Market.graded([[[0.5, 0.4]]], [1, 2], [1], [1]), "sum to 0.9"),
        (lambda: fm.Market.graded([[[0.5, 0.5]]], [1, 2, 3], [1], [1]), "2 chances.*3 values"),
        (lambda: fm.Market.graded([[[0.5, 0.5]]], [1, math.inf], [1], [1]), "value is inf"),
        (lambda: fm.Market.graded([[[0.01] * 100]], range(100), [1], [1]), "20 fit"),
        (lambda: fm.solve(stars(), 60, "lattice"), "most periods that fit.*proven bracket"),
        (lambda: fm.solve(FIG_1, Lifetime.geometric(3), "tree"), "no end of"),
        (lambda: fm.learning_goals(FIG_1, Lifetime.fixed(5, [0.1, 0])), "no meaning with quits"),
        (lambda: fm.Deem(FIG_1, Lifetime.fixed(5, [0.1, 0])), "no meaning with quits"),
        (lambda: fm.regret_curve(FIG_1, [Lifetime.fixed(5, [0.1, 0])]), "no meaning with quits"),
        (lambda: fm.simulate(FIG_1, "greedy", 5, lifetimes="observed"), "no observed lives"),
        (lambda: fm.solve(stars(), 2).policy([("job1", 5)]), "0 to 2, by their positions"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(fm.InputError, match=message):
        mistake()
