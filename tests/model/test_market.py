"""A market's checks, and that it cannot be changed."""

import math
import pickle

import numpy as np
import pytest

import fluidmatch as fm
from tests.helpers import FIG_1

GOOD = FIG_1.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"payoff": [[0.9, 1.2], [0.9, 0.1]]}, "payoff of 'expert' at 'hard' is 1.2"),
        ({"payoff": [[0.9, 0.8], [math.nan, 0.1]]}, "'novice' at 'easy' is NaN"),
        ({"payoff": [[0.9, 0.8], [0.9]]}, "Row 2 of payoff has 1"),
        ({"payoff": [[0.9, "high"], [0.9, 0.1]]}, "'high'; give a number"),
        ({"payoff": [[0.9, True], [0.9, 0.1]]}, "True; give a number"),
        ({"payoff": [0.9, 0.8]}, "Row 1 of payoff is 0.9"),
        ({"payoff": []}, "payoff is empty"),
        ({"mass": [0.5, -1]}, "mass of 'novice' is -1"),
        ({"mass": [math.inf, 1]}, "mass of 'expert' is inf"),
        ({"mass": [10**400, 1]}, "mass of 'expert' is inf"),
        ({"mass": [0, 0]}, "Every mass is 0"),
        ({"capacity": [1]}, "capacity has 1 entries; give 2"),
        ({"jobs": ["a", "a"]}, "'a' is repeated"),
        ({"jobs": ["a", "Idle"]}, "'Idle' in jobs is reserved"),
        ({"workers": ["capacity", "b"]}, "reserved"),
        ({"workers": "ab"}, "give a list"),
        ({"workers": ["\x1b[31m", "b"]}, "control character"),
        ({"capacities": [1, 1]}, "Unknown key 'capacities'. Did you mean 'capacity'"),
    ],
)
def test_a_mistake_names_the_entry(change, message):
    with pytest.raises(fm.InputError, match=message):
        fm.Market.from_dict(GOOD | change)


def test_an_unknown_example_lists_the_real_ones():
    with pytest.raises(fm.InputError, match="Did you mean 'chain'"):
        fm.load_market("chian")


def test_a_market_cannot_be_changed_even_through_its_arguments():
    payoff = np.array([[0.5, 0.25]])
    market = fm.Market(payoff, [1], [1, math.inf])
    payoff[0, 0] = 0
    copy = pickle.loads(pickle.dumps(market))
    assert copy == market
    assert copy.payoff[0, 0] == 0.5
    with pytest.raises(ValueError, match="read-only"):
        copy.payoff[0, 0] = 1


@pytest.mark.parametrize("lifetime", [0, -3, 2.5, "30", True, math.nan, math.inf, 10**13])
def test_a_lifetime_that_makes_no_sense_is_refused(lifetime):
    with pytest.raises(fm.InputError, match="lifetime N"):
        fm.solve(FIG_1, lifetime)


def test_a_replaced_market_is_the_one_built_afresh():
    market = fm.load_market("expert-novice")
    payoff, names = [[0.9, 0.8], [0.9, 0.6]], (market.workers, market.jobs)
    fresh = fm.Market(payoff, market.mass, market.capacity, *names)
    for other in (market.replaced(payoff=payoff), market.replaced(chances=fresh.chances)):
        assert other == fresh
        assert other.chances.tolist() == fresh.chances.tolist()
    doubled = market.replaced(values=[0, 2])
    assert doubled.payoff.tolist() == (2 * market.payoff).tolist()
    assert doubled.replaced(values=[0, 1], payoff=market.payoff) == market
    assert market.replaced(capacity={"hard": 2, "easy": 1}).capacity.tolist() == [1, 2]
    assert fm.Market([[1]], [1], [1]).replaced(payoff=[[1], [0]], mass=[1, 2]).total_mass == 3


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"capcity": [1, 1]}, "Did you mean 'capacity'"),
        ({"capacity": [1, -1]}, "capacity of 'hard' is -1"),
        ({"mass": [1]}, "mass has 1 entries"),
        ({"payoff": [[2, 0], [0, 0]]}, "from 0 to 1"),
        ({"values": [0, 2], "payoff": [[1, 0], [0, 0]]}, "leave payoff out"),
        ({"values": [0, 1, 2]}, "2 chances"),
        ({"origin": "a log"}, "origin is"),
    ],
)
def test_replacing_is_checked(fields, message):
    with pytest.raises(fm.InputError, match=message):
        fm.load_market("expert-novice").replaced(**fields)


def test_a_fitted_market_no_longer_claims_a_replaced_capacity():
    log = {"worker": list("aabb"), "job": list("xyxy"), "success": [1, 0, 0, 1]}
    market = fm.fit(log, 1).market
    assert "Capacity is 1.2" in str(fm.solve(market, 2))
    text = str(fm.solve(market.replaced(capacity=[1, 1]), 2))
    assert "Capacity is" not in text
    assert "Replaced after the fit: the capacity" in text


def test_large_values_that_cancel_leave_the_payoff_of_the_decimals():
    market = fm.Market.graded([[[0.1, 0.3, 0.6]]], [-3e12, 1e12, 1], [1], [1])
    assert market.payoff.tolist() == [[0.6]]
