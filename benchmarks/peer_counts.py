"""Two peers on the count states: a plain cvxpy LP, and QuantEcon's Bellman operator.

Both get merged histories and idling put off to the end, as the lattice engine has.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from fluidmatch import Market

SOLVERS = {
    "HiGHS simplex": {"solver": "HIGHS"},
    "HiGHS interior point": {"solver": "HIGHS", "highs_options": {"solver": "ipm"}},
    "Clarabel": {"solver": "CLARABEL"},
}


def layers(market: Market, lifetime: int) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """For each age: each state's belief, and (state, job) -> next state."""
    jobs = len(market.jobs)
    units, keys = (lifetime + 1) ** np.arange(2 * jobs), np.zeros(1, dtype=np.int64)
    logs = np.log(np.stack([market.payoff, 1 - market.payoff], axis=2)).reshape(-1, 2 * jobs)
    for _ in range(lifetime):
        weights = market.mass * np.exp(keys[:, None] // units % (lifetime + 1) @ logs.T)
        beliefs = weights / weights.sum(axis=1, keepdims=True)
        wins = beliefs @ market.payoff
        keys, child = np.unique((keys[:, None] + units).ravel(), return_inverse=True)
        chances = np.stack([wins, 1 - wins], axis=2).ravel()
        yield beliefs, sparse.csr_array((chances, (np.arange(len(child)) // 2, child)))


def linear_program(market: Market, lifetime: int, solver: str) -> dict[str, float]:
    """W^N as one LP over the mass at each state and job."""
    import cvxpy as cp

    start = time.perf_counter()
    constraints, payoff, demand, inflow = [], 0, 0, np.ones(1)
    for beliefs, moves in layers(market, lifetime):
        wins = beliefs @ market.payoff
        flow = cp.Variable(wins.shape, nonneg=True)
        constraints.append(cp.sum(flow, axis=1) <= inflow)
        payoff, demand = payoff + cp.sum(cp.multiply(wins, flow)), demand + cp.sum(flow, axis=0)
        inflow = moves.T @ cp.vec(flow, order="C")
    constraints.append(demand <= market.capacity * lifetime / market.total_mass)
    value = cp.Problem(cp.Maximize(payoff), constraints).solve(**SOLVERS[solver])
    return {"value": value * market.total_mass / lifetime, "seconds": time.perf_counter() - start}


def routings(market: Market, lifetime: int) -> tuple[Any, list[Any]]:
    """The routing as a cvxpy variable, and the constraints that keep it in X^N."""
    import cvxpy as cp

    constraints, periods, inflow = [], 0, np.ones(1)
    for beliefs, moves in layers(market, lifetime):
        flow = cp.Variable((len(beliefs), len(market.jobs)), nonneg=True)
        constraints.append(cp.sum(flow, axis=1) <= inflow)
        periods, inflow = periods + (beliefs / market.prior).T @ flow, moves.T @ cp.vec(flow, "C")
    x = cp.Variable((len(market.workers), len(market.actions)))
    return x, [*constraints, x[:, :-1] == periods / lifetime, cp.sum(x, axis=1) == 1]


def backward_pass(market: Market, lifetime: int, prices: np.ndarray) -> dict[str, float]:
    """The value of (20), by one Bellman step per age. Building the models is not timed."""
    from quantecon.markov import DiscreteDP

    jobs, models = len(market.jobs), []
    for beliefs, moves in layers(market, lifetime):
        wins = beliefs @ market.payoff
        # A model's states are the next age's. Those past this age's count can only stop.
        states, size = len(wins), moves.shape[1]
        state = np.append(np.arange(states).repeat(jobs), np.arange(size))
        action = np.append(np.tile(np.arange(jobs), states), np.full(size, jobs))
        stops = sparse.csr_array((size, size))
        rewards = np.append(wins - prices, np.zeros(size))
        order = np.lexsort((action, state))
        rows = sparse.csr_matrix(sparse.vstack([moves, stops]))[order]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It warns that a discount of 1 needs a finite horizon.
            models.append(DiscreteDP(rewards[order], rows, 1.0, state[order], action[order]))
    times = []
    for _ in range(5):
        start, values = time.perf_counter(), np.zeros(models[-1].num_states)
        for model in reversed(models):
            values = model.bellman_operator(values[: model.num_states])
        times.append(time.perf_counter() - start)
    value = values[0] * market.total_mass / lifetime + prices @ market.capacity
    return {"value": value, "seconds": float(np.median(times))}
