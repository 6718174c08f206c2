"""Job values, costs, groups and eligibility in the fluid model, against one LP over every tree."""

import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import fluidmatch as fm
from fluidmatch.theory.blind import value_ignoring_outcomes
from tests.helpers import CHAIN, FIG_1, LABELLED, LIMITED, MONEY, PAID, PAIR, fewer

QUITTING = fm.Lifetime([0.3, 0, 0.2, 0, 0, 0, 0, 0.5], quit=[0.1, 0])


@st.composite
def cases(draw):
    """A small market that uses everything at once, and lives for it."""
    types, jobs, outcomes = (draw(st.integers(*span)) for span in ((1, 4), (1, 3), (2, 3)))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    chances = rng.multinomial(10, np.ones(outcomes) / outcomes, (types, jobs)) / 10
    groups = [draw(st.sampled_from("abc")) for _ in range(types)]
    names = [f"job{j + 1}" for j in range(jobs)]
    market = fm.Market.graded(
        chances,
        [0, 1] if outcomes == 2 else [0, 1, 3],
        [0.5, *(draw(st.sampled_from([0.0, 0.2, 0.5, 1.0])) for _ in range(types - 1))],
        [draw(st.sampled_from([0.0, 0.2, 0.5, 1.3, np.inf])) for _ in names],
        job_values=rng.integers(1, 20, jobs),
        job_costs=rng.integers(0, 5, jobs),
        groups=groups,
        eligible={g: [job for job in names if rng.random() < 0.7] for g in sorted(set(groups))},
    )
    quit = draw(st.sampled_from([None, [0.3, 0.1, 0][-outcomes:]]))
    return market, fm.Lifetime(draw(st.sampled_from([[0, 0, 1], [0.2, 0.3, 0.5], [0, 1]])), quit)


def one_lp(market, life):
    """W^N from one LP, with a variable for each group, history and eligible action."""
    pay = market.payoff * market.job_values - market.job_costs
    staying = 1 - np.array(life.quit or [0] * len(market.values))
    there = life.survival(life.longest)
    gains, uses, flows = [], [], []

    def visit(weights, age, parent, jobs):
        own = range(len(gains), len(gains) + len(jobs) + 1)
        flows.append((own, parent))
        for job in [*jobs, None]:
            present = there[age] / life.mean * weights
            gains.append(0 if job is None else present @ pay[:, job])
            uses.append([present.sum() * (job == j) for j in range(len(market.jobs))])
        for variable, job in zip(own, [*jobs, None], strict=True) if age + 1 < len(there) else ():
            for shown in [1] if job is None else (market.chances[:, job] * staying).T:
                visit(weights * shown, age + 1, variable, jobs)

    for group in set(market.groups):
        names = market.eligible.get(group, market.jobs)
        mass = market.mass * [own == group for own in market.groups]
        visit(mass, 0, None, [market.jobs.index(job) for job in names])
    balance = np.zeros((len(flows), len(gains)))
    for row, (own, parent) in zip(balance, flows, strict=True):
        row[own] = 1
        row[[] if parent is None else parent] = -1
    roots = [parent is None for _, parent in flows]
    room = np.minimum(market.capacity, 10)
    return -linprog(-np.array(gains), np.transpose(uses), room, balance, roots).fun


def assert_keeps_to_its_jobs(market, policy, steps=2):
    """After every short history, whether or not the policy would produce it."""
    moves = [(job, x) for job in market.jobs for x in (0, 1)] + [("idle", 0)]
    histories = [list(h) for n in range(steps + 1) for h in itertools.product(moves, repeat=n)]
    for group, jobs in market.eligible.items():
        barred = [job not in (*jobs, "idle") for job in market.actions]
        for history in histories:
            choice = np.array(policy(history, group=group), float)
            assert choice.sum() == pytest.approx(1)
            assert not choice[barred].any()


@pytest.mark.parametrize(
    ("market", "life", "known", "optimum"),
    [
        (PAID, 12, 14, 12.790690941),
        (CHAIN.replaced(job_values=[1, 2, 3], job_costs=[0, 0.5, 0.5]), 10, 3.212, 2.866132031),
        (LABELLED, 12, 0.86, 0.831793029),
        (LABELLED.replaced(groups=None), 12, 0.86, 0.827181457),
        (LIMITED, 12, 0.87, 0.856319568),
        (LABELLED.replaced(capacity=[0.6, 0.3], **MONEY), QUITTING, None, 10.078491120),
    ],
)
def test_optima_match_an_independent_solvers(market, life, known, optimum):
    best = fm.solve(market, life)
    assert best.exact
    assert best.value == pytest.approx(optimum, abs=1e-8)
    assert known is None or best.known_types.value == pytest.approx(known, abs=1e-9)
    proof = fm.verify(best)
    assert proof.exact
    assert float(proof.value) == pytest.approx(optimum, abs=1e-8)


@given(cases())
def test_exact_engines_and_the_proof_agree_with_one_lp_over_every_tree(case):
    market, life = case
    expected = pytest.approx(one_lp(market, life), abs=1e-9 * market.unit)
    for method in ("lattice", "tree"):
        best = fm.solve(market, life, method)
        assert best.exact
        assert best.value == expected
        assert fm.steady_state(market, best.policy, life).value == expected
        assert_keeps_to_its_jobs(market, best.policy, 1)
    proof = fm.verify(best)
    assert proof.exact
    assert float(proof.value) == expected
    assert fm.evaluate(market, proof.policy, life, "tree").value == expected
    assert value_ignoring_outcomes(market, life) <= best.value + 1e-9 * market.unit


@fewer
@given(cases(), st.sampled_from(["grid", "points"]))
def test_brackets_hold_the_optimum(case, method):
    market, life = case
    best = fm.solve(market, life, method, effort=0.002)
    slack = 1e-8 * market.unit
    assert best.value - slack <= one_lp(market, life) <= best.upper_bound + slack
    assert best.feasible
    assert fm.steady_state(market, best.policy, life).value == pytest.approx(best.value, abs=slack)
    assert_keeps_to_its_jobs(market, best.policy, 1)


@fewer
@given(cases())
def test_the_polytope_and_maximize_reach_the_same_optimum(case):
    market, life = case
    expected = pytest.approx(one_lp(market, life), abs=1e-6 * market.unit)

    def earned(x):
        return market.mass @ cp.sum(cp.multiply(market.earnings, x[:, :-1]), axis=1)

    polytope = fm.RoutingPolytope(market, life)
    x = polytope.routing
    within = market.mass @ x[:, :-1] <= np.minimum(market.capacity, 10)
    problem = cp.Problem(cp.Maximize(earned(x)), [*polytope.constraints, within])
    assert problem.solve(cp.HIGHS) == expected
    assert fm.steady_state(market, polytope.policy(), life).value == expected
    best = fm.maximize(market, life, earned)
    assert best.value == expected
    assert fm.verify(best).value == expected


@pytest.mark.parametrize("method", ["lattice", "grid", "points"])
def test_groups_with_the_same_odds_are_no_label(method):
    same = fm.Market(
        np.tile(CHAIN.payoff, (2, 1)),
        np.outer([0.3, 0.7], CHAIN.mass).ravel(),
        CHAIN.capacity,
        groups=list("aaabbb"),
    )
    best, plain = fm.solve(same, 20, method, effort=0.02), fm.solve(CHAIN, 20)
    assert best.value - 1e-9 <= plain.value <= best.upper_bound + 1e-9
    assert best.width < (1e-7 if method == "lattice" else 0.05)


def test_a_long_life_with_groups_gets_a_narrow_bracket():
    curve = fm.regret_curve(LIMITED, [10, 1000, 10**5], effort=0.05)
    for point in curve.points:
        best = point.optimum
        assert best.converged
        assert point.bound <= best.lifetime_regret + 1e-9
        assert fm.evaluate(LIMITED, best.policy, best.lifetime).value == pytest.approx(best.value)
    assert_keeps_to_its_jobs(LIMITED, best.policy)


def test_a_common_job_value_only_scales_the_answers():
    scaled = PAIR.replaced(job_values=50)
    assert fm.solve(scaled, 20).prices == pytest.approx(50 * fm.solve(PAIR, 20).prices, abs=1e-3)
    assert fm.learning_goals(scaled).constant == pytest.approx(
        50 * fm.learning_goals(PAIR).constant
    )
    deem = [fm.evaluate(m, fm.Deem(m, 1000), 1000).lifetime_regret for m in (scaled, PAIR)]
    assert deem[0] == pytest.approx(50 * deem[1])


def test_learning_goals_stay_within_a_group_and_its_jobs():
    both = {"payoff": np.tile(PAIR.payoff, (2, 1)), "mass": np.tile(PAIR.mass / 2, 2)}
    twice = PAIR.replaced(**both, workers=None, groups=list("aabb"))
    constant = fm.learning_goals(PAIR).constant
    assert fm.learning_goals(twice).constant == pytest.approx(constant)
    assert not fm.learning_goals(twice).strong[:2, 2:].any()
    assert not fm.analyze(twice).identical_rows
    assert fm.learning_goals(PAIR.replaced(groups=["a", "b"])).constant == 0
    limited = fm.learning_goals(twice.replaced(eligible={"b": ["easy"]}))
    assert not limited.type_constants[2:].any()
    assert not limited.alpha[2:, 1].any()
    assert not limited.best_jobs[2:, 1].any()
    graph = fm.routing_graph(LIMITED)
    assert not any(graph.has_edge(("worker", w), ("job", "hard")) for w in LIMITED.workers[2:])


@pytest.mark.parametrize("kind", [fm.Deem, fm.LearnThenExploit])
@pytest.mark.parametrize("eligible", [["easy", "hard"], ["easy"], []])
def test_phased_policies_agree_with_the_tree_and_with_sampling(kind, eligible):
    market = LABELLED.replaced(capacity=[0.95, 0.7], eligible={"new": eligible}, **MONEY)
    short = kind(market, 5) if kind is fm.Deem else kind(market, 5, rounds=1)
    exact = fm.evaluate(market, short, 5)
    assert exact.feasible
    assert exact.routing == pytest.approx(fm.evaluate(market, short, 5, "tree").routing)
    assert_keeps_to_its_jobs(market, short)
    long = kind(market, 200)
    sampled = fm.evaluate(market, long, 200, "sampled", samples=20_000)
    apart = sampled.lifetime_regret - fm.evaluate(market, long, 200).lifetime_regret
    assert abs(apart) <= 5 * sampled.standard_error + 1e-9


@pytest.mark.parametrize("kind", [fm.Greedy, fm.Thompson, fm.Ucb])
def test_bandit_rules_use_the_group_on_the_tree_the_lattice_and_in_samples(kind):
    market = LIMITED.replaced(**MONEY)
    policy = kind(market)
    exact = fm.evaluate(market, policy, 4)
    assert exact.routing == pytest.approx(fm.steady_state(market, policy, 4).routing)
    sampled = fm.evaluate(market, policy, 4, "sampled", samples=20_000)
    assert sampled.routing == pytest.approx(exact.routing, abs=0.02)
    assert_keeps_to_its_jobs(market, policy)


def test_a_users_policy_is_told_the_group_if_it_asks():
    def by_label(history, group):
        return [0, 1, 0] if group == "vetted" else [1, 0, 0]

    value = 0.3 * 0.8 + 0.1 * 0.1 + 0.6 * 0.9
    state = fm.steady_state(LIMITED, by_label, 3)
    assert state.value == pytest.approx(value)
    assert state.mass([]) == pytest.approx(LIMITED.mass / 3)
    assert fm.transient(LIMITED, by_label, 3, 4).payoff[-1] == pytest.approx(value)
    assert fm.evaluate(LABELLED, fm.solve(FIG_1, 6).policy, 6).value == pytest.approx(
        fm.solve(FIG_1, 6).value
    )
    for blind in (lambda history: [0.5, 0.5, 0], fm.solve(FIG_1, 3).policy, fm.Deem(FIG_1, 3)):
        with pytest.raises(fm.InputError, match="'hard' to the group 'new'"):
            fm.evaluate(LIMITED, blind, 3)


def test_a_group_with_no_eligible_job_idles_with_a_note():
    market = LABELLED.replaced(eligible={"new": []})
    best = fm.solve(market, 8)
    assert best.routing[2:, -1].tolist() == [1, 1]
    assert "'new' is eligible for no job" in str(best)
    assert "group new gets idle" in best.explain()
    nobody = LABELLED.replaced(eligible={"new": [], "vetted": []})
    for method in ("tree", "lattice", "grid", "points"):
        assert fm.solve(nobody, 3, method).upper_bound == 0


def test_a_cost_that_cancels_the_pay_leaves_exactly_nothing():
    market = fm.Market([[0.7, 0.1]], [1], [1, 1], job_values=[0.1, 3], job_costs=[0.07, 0.3])
    assert market.earnings.tolist() == [[0, 0]]
    assert fm.verify(fm.solve(market, 2)).value == Fraction(0)


def test_terms_follow_names_and_survive_other_changes():
    assert FIG_1.replaced(job_values={"HARD": 30, "easy": 10}, job_costs=[1, 4]) == PAID
    assert FIG_1.replaced(job_costs={"hard": 2}).job_costs.tolist() == [0, 2]
    assert FIG_1.replaced(job_values=[1, 1], job_costs=0).to_dict() == FIG_1.to_dict()
    assert LIMITED.replaced(jobs=["a", "b"]).eligible == {"new": ("a",)}
    assert LIMITED.replaced(values=[0, 5]).allowed.tolist() == LIMITED.allowed.tolist()


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"job_values": [1, np.nan]}, "'hard' has nan, which is not finite"),
        ({"job_costs": [np.inf, 0]}, "'easy' has inf, which is not finite"),
        ({"job_values": [1, 2, 3]}, "3 entries; give 2"),
        ({"job_values": {"herd": 2}}, "'herd'. Did you mean 'hard'"),
        ({"job_costs": ["a", 1]}, "job_costs, the number for 'easy'"),
        ({"groups": ["a"]}, "group of each of the 2 worker types"),
        ({"groups": ["a", ["a", "b"]]}, "'novice' is in 2 groups"),
        ({"groups": ["a", None]}, "The group of 'novice' is None"),
        ({"eligible": {"a": ["easy"]}}, "no groups"),
        ({"groups": ["new", "old"], "eligible": {"now": []}}, "'now'. Did you mean 'new'"),
        ({"groups": ["a", "b"], "eligible": {"a": ["easier"]}}, "job in eligible, 'easier'"),
        ({"groups": ["a", "b"], "eligible": ["easy"]}, "give a dict"),
    ],
)
def test_a_mistake_in_the_terms_names_its_cause(terms, cause):
    with pytest.raises(fm.InputError, match=cause):
        FIG_1.replaced(**terms)


def test_a_policy_needs_a_group_that_the_market_has():
    for policy in (fm.solve(LIMITED, 3).policy, fm.Greedy(LIMITED), fm.Deem(LIMITED, 100)):
        with pytest.raises(fm.InputError, match="group='vetted'"):
            policy([])
        with pytest.raises(fm.InputError, match="Unknown group 'old'"):
            policy([], group="old")
        with pytest.raises(fm.InputError, match="for the groups vetted, new"):
            fm.evaluate(FIG_1, policy, 3)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_maximize_gives_duals_that_match_finite_differences(scale):
    market = LABELLED.replaced(capacity=[0.4, 0.7], **MONEY)

    def best(floor=0.8, share=0.6, market=market):
        def earned(x):
            return cp.sum(cp.multiply(market.earnings, x[:, :-1]), axis=1)

        def limits(x):
            return {"floor": scale * x[1, 1] >= scale * floor, "share": x[[2], 1] == share}

        return fm.maximize(market, 5, lambda x: market.mass @ cp.sqrt(earned(x) + 1), limits)

    step = 1e-3
    base = best()

    def slope(more, less):
        return pytest.approx((more.value - less.value) / (2 * step), abs=2e-3)

    assert scale * base.duals["floor"] == slope(best(floor=0.8 - step), best(floor=0.8 + step))
    assert base.duals["share"][0] == slope(best(share=0.6 + step), best(share=0.6 - step))
    wider, narrower = (market.replaced(capacity=[0.4 + d, 0.7]) for d in (step, -step))
    assert base.prices[0] == slope(best(market=wider), best(market=narrower))
    assert min(scale * base.duals["floor"], abs(base.duals["share"][0]), base.prices[0]) > 0.01


def test_maximizing_the_payoff_gives_the_shadow_prices():
    best = fm.maximize(
        CHAIN, 8, lambda x: CHAIN.mass @ cp.sum(cp.multiply(CHAIN.payoff, x[:, :3]), 1)
    )
    assert best.prices == pytest.approx(fm.solve(CHAIN, 8).prices, abs=1e-4)
