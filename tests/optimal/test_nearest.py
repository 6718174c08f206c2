"""The nearest point of X^N, its separating inequality, and the figures of X^N."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.studies.frontier import frontier
from tests.helpers import CHAIN, FIG_1, fewer, markets, replay


def over_the_tree(market, lifetime, objective):
    polytope = fm.RoutingPolytope(market, lifetime)
    return cp.Problem(objective(polytope.routing), polytope.constraints).solve(cp.CLARABEL)


@fewer
@given(markets(), st.integers(1, 3), st.integers(0, 99), st.sampled_from(["lattice", "points"]))
def test_the_distance_and_the_inequality_hold_on_the_polytope(market, lifetime, seed, method):
    rng = np.random.default_rng(seed)
    target = rng.dirichlet(np.full(len(market.actions), 0.5), len(market.workers))
    near = fm.nearest(market, lifetime, target, method, effort=0.002)
    distance = over_the_tree(market, lifetime, lambda x: cp.Minimize(cp.norm(x - target, "fro")))
    assert near.least_distance - 1e-6 <= distance <= near.distance + 1e-6
    assert np.allclose(replay(market, near.policy, lifetime), near.routing, atol=1e-9)
    if method == "lattice":
        assert near.distance - near.least_distance <= 1e-6
        assert near.learnable is bool(distance <= 1e-6)
    if near.weights is not None:
        most = over_the_tree(
            market, lifetime, lambda x: cp.Maximize(cp.sum(cp.multiply(near.weights, x)))
        )
        assert most - 1e-7 <= near.limit < (near.weights * target).sum()


def test_in_one_period_the_nearest_routing_is_the_mean_row():
    near = fm.nearest(CHAIN, 1)
    known = fm.solve_known_types(CHAIN).routing
    assert near.distance == pytest.approx(np.linalg.norm(known - known.mean(axis=0)), abs=1e-6)
    assert "cannot be learned" in str(near)


def test_a_policys_own_routing_can_be_learned():
    routing = fm.evaluate(CHAIN, fm.Thompson(CHAIN), 12).routing
    near = fm.nearest(CHAIN, 12, routing)
    assert near.learnable
    assert near.weights is None
    assert np.allclose(fm.evaluate(CHAIN, near.policy, 12).routing, routing, atol=1e-6)
    assert fm.nearest(CHAIN, 3, routing).learnable is False


def test_a_target_may_be_labelled_and_may_leave_idle_out():
    frame = pd.DataFrame({"hard": [0.1, 0.7], "easy": [0.9, 0.1]}, index=["novice", "expert"])
    expected = [[0.1, 0.7, 0.2], [0.9, 0.1, 0.0]]
    for target in (frame, frame.T.to_dict(), [[0.1, 0.7], [0.9, 0.1]], frame.assign(idle=[0, 0.2])):
        assert np.allclose(fm.nearest(FIG_1, 2, target).target, expected)


@pytest.mark.parametrize(
    "target",
    [[[1, 0, 0]], [[0.8, 0.8], [0, 1]], [[0.5, 0, 0], [0, 1, 0]], [[np.nan, 1], [0, 1]], "x*", 3],
)
def test_what_is_no_routing_is_refused(target):
    with pytest.raises(fm.InputError, match="routing"):
        fm.nearest(FIG_1, 2, target)


def test_the_frontiers_corners_are_the_best_for_their_floors():
    corners = frontier(CHAIN, 3)
    assert len(corners) > 2
    assert corners[0].payoff_rate == pytest.approx(fm.solve(CHAIN, 3).value, abs=1e-4)
    polytope, floor = fm.RoutingPolytope(CHAIN, 3), cp.Parameter()
    x = polytope.routing[:, :-1]
    earned = cp.sum(cp.multiply(CHAIN.payoff, x), axis=1)
    limits = [*polytope.constraints, CHAIN.mass @ x <= CHAIN.capacity]
    richest = cp.Problem(cp.Maximize(CHAIN.mass @ earned), [*limits, earned >= floor])
    for corner in corners:
        floor.value = corner.worst_off - 1e-9
        assert richest.solve(cp.HIGHS) == pytest.approx(corner.payoff_rate, abs=1e-3)
    fairest = cp.Problem(cp.Maximize(cp.min(earned)), limits).solve(cp.HIGHS)
    assert corners[-1].worst_off == pytest.approx(fairest, abs=1e-4)
