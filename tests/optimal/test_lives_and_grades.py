"""Random lives, quits and graded outcomes: the engines and the checker."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.optimal.objectives import total, worst_off
from tests.helpers import CHAIN, FIG_1, PAIR, fewer, replay_wide, stars, wide_problem

Lifetime = fm.Lifetime
SEEDS = st.integers(0, 10**6)
WAITING = fm.Market([[0.4, 0.9], [0.9, 0.1]], [0.5, 0.5], [0.2, 0.4])
MIRRORED = fm.Market([[0.7, 0.3], [0.3, 0.7]], [0.5, 0.5], [np.inf, np.inf])

# V* and the optimum, from an independent solver that agrees with an LP on the whole tree
REFERENCE = [
    (FIG_1, Lifetime([0.3, 0, 0.2, 0, 0, 0, 0, 0.5]), 0.86, 0.801388173),
    (FIG_1, Lifetime.fixed(12, [0.2, 0]), 0.761201843, 0.703561598),
    (fm.load_market("scarce"), Lifetime([0.1] * 10, [0.1, 0.02]), 0.376254883, 0.292374392),
    (MIRRORED, Lifetime.geometric(3), 0.7, 0.567372154),
    (stars([0.6, 0.6]), 8, 4.13, 4.010330782),
    (stars(), Lifetime([0.125] * 8, [0.3, 0.05, 0]), 2.942478793, 2.804214208),
    (WAITING, Lifetime([0.8, 0, 0, 0, 0, 0.2]), 0.54, 0.446796845),
]


@pytest.mark.parametrize(("market", "life", "known", "optimum"), REFERENCE)
def test_the_optimum_is_that_of_an_independent_solver(market, life, known, optimum):
    best = fm.solve(market, life)
    assert best.exact
    assert (best.known_types.value, best.value) == pytest.approx((known, optimum), abs=2e-9)
    assert fm.verify(best).upper_bound == pytest.approx(optimum, abs=1e-8)
    for method in ("grid", "points"):
        bracket = fm.solve(market, life, method, effort=0.01)
        assert 0.998 * optimum < bracket.value - 1e-9 <= optimum <= bracket.upper_bound + 1e-9


@given(SEEDS)
def test_the_lattice_agrees_with_the_lp_on_the_tree(seed):
    market, life = wide_problem(seed)
    polytope = fm.RoutingPolytope(market, life)
    x = polytope.routing
    lp = cp.Problem(
        cp.Maximize(total(market)(x)),
        [*polytope.constraints, market.mass @ x[:, :-1] <= market.capacity],
    )
    lp.solve("HIGHS")
    for method in ("lattice", "tree"):
        best = fm.solve(market, life, method)
        assert best.exact
        assert best.value == pytest.approx(lp.value, abs=1e-7)
        assert replay_wide(market, best.policy, life) == pytest.approx(best.routing, abs=1e-12)
        assert fm.steady_state(market, best.policy, life).routing == pytest.approx(best.routing)


@fewer
@given(SEEDS)
def test_known_types_with_quits_earn_the_lp_over_type_age_and_action(seed):
    market, life = wide_problem(seed, longest=12)
    keep = 1 - market.chances @ np.array(life.quit or np.zeros(len(market.values)))
    keep, there = np.column_stack([keep, np.ones(len(keep))]), life.survival(life.longest)
    flows = [cp.Variable(keep.shape, nonneg=True) for _ in there]
    arriving = [market.mass / life.mean, *(cp.sum(cp.multiply(keep, f), axis=1) for f in flows)]
    present = sum(share * flow[:, :-1] for share, flow in zip(there, flows, strict=True))
    limits = [cp.sum(f, axis=1) == a for f, a in zip(flows, arriving, strict=False)]
    payoff = cp.Maximize(cp.sum(cp.multiply(market.payoff, present)))
    lp = cp.Problem(payoff, [*limits, cp.sum(present, axis=0) <= market.capacity])
    assert fm.solve_known_types(market, life).value == pytest.approx(lp.solve("HIGHS"), abs=1e-8)


@given(
    SEEDS,
    st.sampled_from(["grid", "points"]),
    st.sampled_from(["observed", "geometric", "poisson"]),
)
def test_a_bracket_holds_the_exact_value_and_is_saved(tmp_path_factory, seed, method, kind):
    market, life = wide_problem(seed, longest=9)
    life = life if kind == "observed" else getattr(Lifetime, kind)(1.3, life.quit or None)
    bracket, exact = fm.solve(market, life, method, 0.02, 0.003), fm.solve(market, life, "lattice")
    assert exact.exact
    assert bracket.value <= exact.upper_bound + 1e-10
    assert exact.value <= bracket.upper_bound + 1e-10
    path = tmp_path_factory.mktemp("wide") / "policy.npz"
    fm.save_policy(bracket.policy, path)
    again = fm.evaluate(market, fm.load_policy(path, market), life)
    assert again.feasible
    assert again.value == pytest.approx(bracket.value, abs=1e-9)
    if life.longest <= 4:
        assert replay_wide(market, bracket.policy, life) == pytest.approx(bracket.routing, abs=1e-9)


@fewer
@given(SEEDS)
def test_the_proof_in_fractions_holds_on_the_whole_tree(seed):
    market, life = wide_problem(seed)
    best = fm.solve(market, life)
    proof = fm.verify(best)
    assert proof.exact
    assert float(proof.value) == pytest.approx(best.value, abs=1e-8 * market.total_mass)
    assert market.value(replay_wide(market, proof.policy, life)) == pytest.approx(
        float(proof.value)
    )


@fewer
@given(SEEDS)
def test_an_objective_gets_the_optimum_of_the_polytope(seed):
    market, life = wide_problem(seed)
    polytope = fm.RoutingPolytope(market, life)
    x = polytope.routing
    limits = [*polytope.constraints, market.mass @ x[:, :-1] <= market.capacity]
    lp = cp.Problem(cp.Maximize(worst_off(market)(x)), limits)
    best = fm.maximize(market, life, worst_off(market))
    assert best.value == pytest.approx(lp.solve("HIGHS"), abs=1e-5)
    assert fm.verify(best).upper_bound == pytest.approx(lp.value, abs=1e-5)


def test_with_quits_an_objective_and_a_target_see_the_same_known_types():
    life = Lifetime.fixed(6, [0.3, 0])
    best, near = fm.maximize(FIG_1, life, total(FIG_1)), fm.nearest(FIG_1, life)
    assert best.known_types_value == pytest.approx(
        fm.solve_known_types(FIG_1, life).value, abs=1e-6
    )
    assert near.learnable is False
    assert -fm.verify(near).upper_bound == pytest.approx(near.distance, abs=1e-5)


@pytest.mark.parametrize(
    ("mean", "index"), [(5, 0.641315), (10, 0.702889), (20, 0.761434), (100, 0.869860)]
)
def test_a_risky_job_is_tried_just_under_its_gittins_index(mean, index):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    for safe, tried in ((index - 2e-6, True), (index + 2e-6, False)):
        payoff = np.column_stack([(nodes + 1) / 2, np.full(40, safe)])
        best = fm.solve(fm.Market(payoff, weights / 2, [2, 2]), Lifetime.geometric(mean))
        assert best.exact
        assert best.policy([])[0] == pytest.approx(float(tried))


@pytest.mark.parametrize("name", ["expert-novice", "difficult-pair", "sharp"])
def test_a_geometric_life_of_a_million_closes_to_one_percent(name):
    best = fm.solve(fm.load_market(name), Lifetime.geometric(1e6))
    assert best.width <= 0.01
    assert fm.evaluate(best.market, best.policy, best.lifetime).value == pytest.approx(
        best.value, abs=1e-10
    )


def test_a_geometric_bracket_is_inside_that_of_sarsop():
    unlimited = fm.Market(CHAIN.payoff, CHAIN.mass, [np.inf] * 3)
    best = fm.solve(unlimited, Lifetime.geometric(30), tolerance=0.002)
    assert 2.17845 < best.value < best.upper_bound < min(best.value + 0.00028, 2.17986)


def test_a_long_graded_life_is_bounded_as_the_same_wins_and_losses_are():
    doubled = fm.Market.graded(PAIR.chances, [0, 2], PAIR.mass, PAIR.capacity)
    (low, high), plain = fm.solve(doubled, 10**5).lifetime_regret_between, fm.solve(PAIR, 10**5)
    assert low / 2 <= plain.lifetime_regret_between[1]
    assert high / 2 >= plain.lifetime_regret_between[0]
    assert high - low <= 0.01 * high


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_of_the_values_changes_no_policy(factor):
    market, life = stars(), Lifetime.fixed(5, [0.3, 0.05, 0])
    scaled = fm.Market.graded(market.chances, factor * market.values, market.mass, market.capacity)
    best, other = fm.solve(market, life), fm.solve(scaled, life)
    assert other.exact
    assert (other.value / factor, *other.prices / factor) == pytest.approx(
        (best.value, *best.prices), rel=1e-4
    )


def test_the_papers_case_in_any_spelling_is_the_papers_case():
    spelled = fm.Market.graded(
        FIG_1.chances, [0, 1], FIG_1.mass, FIG_1.capacity, FIG_1.workers, FIG_1.jobs
    )
    assert str(fm.solve(spelled, Lifetime([0, 0, 1], quit=[0, 0]))) == str(fm.solve(FIG_1, 3))
