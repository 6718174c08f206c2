"""`maximize` gives the same answer however a program is written."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import fluidmatch as fm
from fluidmatch.checker.constraints import misses
from fluidmatch.optimal.program import solving as entry
from tests import helpers

SCARCE = fm.load_market("scarce")


def earned(x):
    return helpers.earned(SCARCE, x)


def total(x):
    return SCARCE.mass @ earned(x)


def own_floor(x, s):
    least = cp.Variable(nonneg=True)
    return [s * earned(x)[1] >= least, least >= s * 0.2]


# Each of these says that a novice earns 0.2.
FLOOR = np.array([0, 0.2, 0])
FLOORS = {
    "plain": lambda x, s: [s * earned(x)[1] >= s * 0.2],
    "by entry": lambda x, s: [cp.multiply([1 / s, s, 1], earned(x) - FLOOR) >= 0],
    "min": lambda x, s: [cp.min(s * (earned(x) - FLOOR)) >= 0],
    "power": lambda x, s: [cp.power(s * earned(x)[1], 0.3333) >= (s * 0.2) ** 0.3333],
    "inverse": lambda x, s: [cp.inv_pos(s * earned(x)[1]) <= 1 / (s * 0.2)],
    "log": lambda x, s: [cp.log(s * earned(x)[1]) >= np.log(s * 0.2)],
    "exp": lambda x, s: [cp.exp(np.log(s) - earned(x)[1]) <= s * np.exp(-0.2)],
    "square": lambda x, s: [cp.square(s * (1 - earned(x)[1])) <= (s * 0.8) ** 2],
    "huber": lambda x, s: [cp.huber(s * (1 - earned(x)[1]), s / 2) <= 0.55 * s * s],
    "matrix": lambda x, s: [s * cp.diag(earned(x) - FLOOR) >> 0],
    "own variable": own_floor,
}
BALLS = {
    "sum_squares": lambda x, s: [cp.sum_squares(s * (earned(x) - 0.3)) <= 0.04 * s * s],
    "norm": lambda x, s: [cp.norm(s * (earned(x) - 0.3)) <= 0.2 * s],
    "quad_form": lambda x, s: [cp.quad_form(earned(x) - 0.3, s * np.eye(3)) <= 0.04 * s],
    "cone": lambda x, s: [cp.SOC(cp.Constant(0.2 * s), s * (earned(x) - 0.3))],
}
if hasattr(cp, "RSOC"):  # From cvxpy 1.10 on
    BALLS["rotated cone"] = lambda x, s: [cp.RSOC(0.1 * s, 0.2 * s, s * (earned(x) - 0.3))]
scales = st.integers(-10, 10).map(lambda power: 10.0**power)


@pytest.fixture(scope="module")
def optima():
    floor = helpers.on_the_tree(SCARCE, 4, total, lambda x: FLOORS["plain"](x, 1))
    ball = helpers.on_the_tree(SCARCE, 4, total, lambda x: BALLS["norm"](x, 1))
    return dict.fromkeys(FLOORS, floor) | dict.fromkeys(BALLS, ball)


@given(st.sampled_from([*FLOORS, *BALLS]), scales, scales, scales)
@example("sum_squares", 1e-6, 1, 1)
@example("own variable", 1e-10, 1e10, 1e-10)
def test_no_scale_matters(optima, kind, scale, beside, of_objective):
    def constraints(x):
        return [*(FLOORS | BALLS)[kind](x, scale), beside * x[2, 0] <= beside * 0.9]

    best = fm.maximize(SCARCE, 4, lambda x: of_objective * total(x), constraints)
    assert best.exact
    assert best.value / of_objective == pytest.approx(optima[kind], abs=3e-7)
    assert best.upper_bound / of_objective == pytest.approx(optima[kind], abs=3e-7)
    fm.verify(best)


@pytest.mark.parametrize("kind", [*FLOORS, *BALLS])
def test_each_kind_of_constraint_is_seen_to_be_missed(kind):
    x = cp.Variable((3, len(SCARCE.actions)))
    named = [(kind, constraint) for constraint in (FLOORS | BALLS)[kind](x, 1)]
    point = {v: np.zeros(v.shape) for _, constraint in named for v in constraint.variables()}
    point[x] += 0.001  # She earns next to nothing.
    assert misses(named, point, {})[kind] > 0.01


@pytest.mark.parametrize("kind", BALLS)
def test_a_ball_out_of_reach_is_proven_so(kind):
    with pytest.raises(fm.InputError, match=r"No policy meets.*misses constraint 1"):
        fm.maximize(SCARCE, 4, total, lambda x: BALLS[kind](x / 10, 1))


@pytest.mark.parametrize("side", [-0.25, 0.25])
def test_an_equality_is_missed_from_either_side(side):
    y = cp.Variable()
    assert misses([("one", y == 1)], {y: np.array(1 + side)}, {}) == {"one": 0.25}


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6, 1e9])
def test_a_large_constraint_does_not_hide_another(scale):
    def floor(least):
        return lambda x: [earned(x)[1] >= least, scale * x[2, 0] <= scale * 0.9]

    assert fm.maximize(SCARCE, 5, total, floor(0.215)).value == pytest.approx(0.214408, abs=1e-6)
    with pytest.raises(fm.InputError, match=r"No policy meets.*constraint 1 by 0\.001547"):
        fm.maximize(SCARCE, 5, total, floor(0.22))


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_exponents_are_not_rounded(scale):
    power = fm.maximize(SCARCE, 5, total, lambda x: FLOORS["power"](x, scale))
    assert power.upper_bound == pytest.approx(0.22564238, abs=1e-7)

    weights = np.array([0.12345, 0.5, 0.37655])
    mean = fm.maximize(SCARCE, 4, lambda x: cp.geo_mean(scale * earned(x), weights))
    logs = helpers.on_the_tree(SCARCE, 4, lambda x: weights @ cp.log(earned(x)))
    assert mean.value / scale == pytest.approx(np.exp(logs), abs=1e-7)

    norm = fm.maximize(SCARCE, 4, lambda x: cp.pnorm(scale * earned(x), 0.3333))
    assert norm.value / scale == pytest.approx((norm.type_payoffs**0.3333).sum() ** (1 / 0.3333))
    assert norm.exact


def test_a_perspective_is_kept_as_written(optima):
    def floor(x):
        short, width = cp.Variable(), cp.Variable(nonneg=True)
        bowl = cp.perspective(cp.square(short), width)  # short² / width
        return [short == 1 - earned(x)[1], width == 2, bowl <= 0.8**2 / 2]

    best = fm.maximize(SCARCE, 4, total, floor)
    assert best.value == pytest.approx(optima["plain"], abs=3e-7)
    fm.verify(best)


@pytest.mark.skipif(not hasattr(cp.atoms, "HuberPerspectiveAtom"), reason="needs cvxpy 1.10")
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_huber_loss_may_have_its_own_scale(optima, scale):
    def floor(x):
        return [cp.huber(scale * (1 - earned(x)[1]), 0.5, scale) <= 0.55 * scale]

    best = fm.maximize(SCARCE, 4, total, floor)
    assert best.value == pytest.approx(optima["plain"], abs=3e-7)
    fm.verify(best)


def test_an_indicator_stands_for_its_constraints():
    best = fm.maximize(SCARCE, 5, lambda x: total(x) - cp.transforms.indicator([earned(x) >= 0.2]))
    assert best.value == pytest.approx(0.22564238, abs=1e-7)
    with pytest.raises(fm.InputError, match="misses an indicator's constraint"):
        fm.maximize(SCARCE, 5, lambda x: -cp.transforms.indicator([earned(x) >= 0.3]))


def test_a_result_keeps_its_parameters_and_sets_its_variables():
    floor, least = cp.Parameter(value=0.2), cp.Variable()
    best = fm.maximize(SCARCE, 4, total, lambda x: [earned(x) >= least, least >= floor])
    floor.value = 0.3
    assert fm.verify(best).value == best.value
    assert least.value == pytest.approx(0.2)


def test_a_miss_within_the_solvers_tolerance_is_repaired_or_declared(monkeypatch):
    def at_odds(x):
        return [cp.square(x[1, 0] - 0.3) <= 1e-12, x[1, 0] >= 0.30001]

    with pytest.raises(fm.InputError, match="No policy meets"):
        fm.maximize(SCARCE, 4, total, at_odds)

    monkeypatch.setattr(entry, "REPAIRS", 0)
    unrepaired = fm.maximize(SCARCE, 4, total, at_odds)
    assert (unrepaired.converged, list(unrepaired.missed)) == (False, ["constraint 1"])
    assert "misses constraint 1" in str(unrepaired)
