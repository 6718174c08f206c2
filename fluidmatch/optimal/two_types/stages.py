"""A bound that crosses a long life in a few stages, each solved by policy iteration.

Let R(n) be the least regret to go with n periods left, and T be Bellman's operator. T is concave
and R(2) ≤ 2 R(1), so by induction R is concave in n. For a stage of n periods from a to b = a + n,

    R(b) = T R(b - 1) ≥ T((1 - 1/n) R(b) + R(a) / n).

The right side is a contraction in R(b), so its fixed point is a lower bound. It is the regret of a
stage that ends with chance 1/n in each period. The error falls as one over the number of stages.
"""

from __future__ import annotations

import math

import numpy as np
import scipy

from fluidmatch.optimal.grid import kernels
from fluidmatch.optimal.grid.backward import choices_in, visits_in
from fluidmatch.optimal.grid.model import Epoch, GridModel
from fluidmatch.support.arrays import Array

MAX_ITERATIONS, SWEEPS = 200, 4
"""Each iteration improves the rule by so many sweeps, and then solves for its regret."""

NODE_WORK = 500
"""What an iteration costs for each node, apart from its linear system."""

FACTOR_WORK = 50.0
"""What that system costs for each entry of its factors."""

RECENT_STAGES = 10
"""The cost of the stages to come is judged by so many."""


def staged_regret(
    model: GridModel, gaps: Array, lifetime: int, stages: int, slack: float, work: float = math.inf
) -> tuple[float, Array]:
    """A lower bound on any policy's lifetime regret, and the action of a new worker at each node.

    Ending iterations early loses at most `slack`. Stages lengthen if they would take over `work`.
    """
    (epoch,) = model.epochs
    losses = epoch.grid.weights @ gaps[model.problem.rows]
    regrets = rise = np.zeros(epoch.grid.nodes)
    left = lifetime
    end = model.work + work
    stages = min(stages, lifetime)
    costs = list[float]()
    periods = 1
    while left:
        if len(costs) > 1:  # The first stage has no guess to start from, so it says little.
            typical = np.mean(costs[1:][-RECENT_STAGES:])
            stages = int(np.clip((end - model.work) / typical, 1, stages))
        before = model.work
        guess = regrets + rise * (left // stages / periods)
        periods = left // stages
        charged = losses + _expected(epoch, regrets) / periods
        later, rule = _fixed_point(model, charged, periods, guess, slack / lifetime)
        regrets, rise, left, stages = later, later - regrets, left - periods, stages - 1
        costs.append(model.work - before)
    return model.at_prior(regrets), rule


def _expected(epoch: Epoch, regrets: Array) -> Array:
    """The regret after each action at each node, idle last."""
    return np.column_stack([epoch.splits.expected(regrets), regrets])


def _fixed_point(
    model: GridModel, losses: Array, periods: int, guess: Array, slack: float
) -> tuple[Array, Array]:
    """A lower bound on the regret of a geometric life, even if iteration is cut short; its rule.

    If one more period would lower no regret by more than r, then the rest lower none by n r.
    """
    (epoch,) = model.epochs
    nodes = np.arange(epoch.grid.nodes)
    survival = 1 - 1 / periods
    choices, visits = choices_in(epoch, losses), visits_in(epoch, periods)
    regrets, rule = guess.copy(), choices.rule
    for _ in range(MAX_ITERATIONS):
        model.spend(NODE_WORK * len(nodes))
        for _ in range(SWEEPS):
            choices.rivals[:] = -np.inf  # These regrets may fall, so every action must be tried.
            kernels.stationary_sweep(0, len(nodes), choices, visits, survival, regrets)
        moves = survival * epoch.splits.under(rule)
        system = scipy.sparse.identity(len(nodes), format="csr") - moves
        factors = scipy.sparse.linalg.splu(system.tocsc(), "COLAMD", 0.0, relax=1, panel_size=1)
        model.spend(FACTOR_WORK * factors.nnz)
        regrets = factors.solve(losses[nodes, rule])
        improved = (losses + survival * _expected(epoch, regrets)).min(axis=1)
        fall = max(((regrets - improved) / epoch.grid.totals).max(), 0.0)
        if fall <= max(slack, 1e-14 * regrets.max()):
            break
    return regrets - periods * fall * epoch.grid.totals, rule
