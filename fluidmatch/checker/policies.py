"""Follow a result's policy, in floating point, to see what it does: equations (4)-(6)."""

from __future__ import annotations

from typing import Any

import numpy as np

from fluidmatch.checker.lives import TAIL, quits_of
from fluidmatch.checker.proof import Audit
from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.group_policy import by_group
from fluidmatch.dynamics.policy import History, Policy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.model.groups import groups_of, own_market
from fluidmatch.model.lifetime import Life, Lifetime, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support import progress
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError

ROUNDING = 1e-10
"""Shares, and amounts per unit of mass, that differ by less than this agree."""

OVERUSE = 1e-9
"""The share of all workers by which a capacity may be passed. `evaluate` allows the same."""

MAX_STEPS = 1_000_000
"""A policy is called on histories of at most this length in all, which takes seconds."""

MAX_FLOWS = 5_000_000
"""The histories of one age, times the types and jobs, that are held at once: under 200 MB."""

NEGLIGIBLE = 1e-30
"""Counts that no type reaches with more chance than this are not followed."""


def checked_routing(result: Any, audit: Audit, capacities: bool = True) -> Array:
    """The routing of a result's policy, once it is found to be the routing that is claimed."""
    market, lifetime, policy = result.market, result.lifetime, result.policy
    try:
        followed = _followed(market, policy, lifetime)
        routing = evaluate(market, policy, lifetime).routing if followed is None else followed
    except InputError as error:
        audit.require(False, f"its policy fails ({error})")
    audit.require(np.shape(result.routing) == routing.shape, "its routing has the wrong shape")
    apart = np.abs(routing - result.routing).max()
    audit.require(apart <= ROUNDING, f"its policy's routing is {apart:.3g} from the one given")
    audit.require(not routing[:, :-1][~market.allowed].any(), "it gives a job to the ineligible")
    if capacities:
        excesses = market.mass @ routing[:, :-1] - market.capacity
        for job, excess in zip(market.jobs, excesses, strict=True):
            within = excess <= OVERUSE * market.total_mass
            audit.require(within, f"its policy overuses {job!r} by {excess:.3g}")
    claim = "policy has the routing given" + " and meets the capacities" * capacities
    if followed is None:
        audit.not_proved.append(
            f"That the result's {claim}. It has too many histories to follow here. `evaluate` "
            "agrees, but shares code with the engine."
        )
    else:
        audit.proved.append(f"The result's {claim}, to rounding.")
    return routing


def _followed(market: Market, policy: Policy, lifetime: Life) -> Array | None:
    """The routing, a group at a time. None if there are too many histories."""
    if not market.groups:
        if isinstance(policy, TablePolicy) and isinstance(lifetime, int):
            return _by_counts(market, policy, lifetime)
        return _by_histories(market, policy, as_lifetime(lifetime))
    routing = np.zeros((len(market.workers), len(market.actions)))
    for group, part in zip(groups_of(market), by_group(market, policy).parts, strict=True):
        idle = group.actions == len(market.jobs)
        own = idle if part is None else _followed(own_market(market, group), part, lifetime)
        if own is None:
            return None
        routing[group.cells] = own
    return routing


def _by_counts(market: Market, policy: TablePolicy, lifetime: int) -> Array:
    """A table goes by counts, and whoever it sends to idle stays idle."""
    types, jobs = market.payoff.shape
    counts = np.zeros((1, 2 * jobs), np.int16)
    chance = np.ones((1, types))
    periods = np.zeros((types, jobs + 1))
    outcomes = market.chances[:, :, ::-1].reshape(types, -1).T
    for age in progress.each(range(lifetime), "Following the policy"):
        choice = _probabilities(policy.decide(counts), jobs)
        periods += chance.T @ choice * np.append(np.ones(jobs), lifetime - age)
        row, count = np.nonzero(choice[:, :-1].repeat(2, axis=1))
        later = counts[row] + np.eye(2 * jobs, dtype=np.int16)[count]
        flow = chance[row] * choice[row, count // 2, None] * outcomes[count]
        as_bytes = later.view(f"V{later.itemsize * 2 * jobs}").ravel()
        _, first, merged = np.unique(as_bytes, return_index=True, return_inverse=True)
        chance = np.column_stack([np.bincount(merged, share, len(first)) for share in flow.T])
        kept = chance.max(axis=1) > NEGLIGIBLE
        counts = later[first[kept]]
        chance = chance[kept]
    return periods / lifetime


def _by_histories(market: Market, policy: Policy, life: Lifetime) -> Array | None:
    """Call any policy on each history that it reaches. None if there are too many."""
    types, jobs, outcomes = market.chances.shape
    ages = life.horizon(TAIL)
    staying = market.chances * (1 - quits_of(life, outcomes))
    layer: list[tuple[History, Array]] = [([], np.ones(types))]
    periods = np.zeros((types, jobs + 1))
    widest = min(MAX_STEPS / (ages * (ages + 1) / 2), MAX_FLOWS / (types + jobs))
    if widest < 1:
        return None
    for age in range(ages):
        there = life.survival(age + 1)[age]
        later: list[tuple[History, Array]] = []
        for history, chance in layer:
            choice = _probabilities(np.array([policy(history)], dtype=float), jobs)[0]
            periods += there * np.outer(chance, choice)
            for action in np.flatnonzero(choice) if age + 1 < ages else ():
                likelihoods = staying[:, action].T if action < jobs else [1.0]
                for outcome, likelihood in enumerate(likelihoods):
                    if (flow := chance * choice[action] * likelihood).any():
                        later.append(([*history, (market.actions[action], outcome)], flow))
            if len(later) > widest:
                return None
        layer = later
    return periods / life.mean


def _probabilities(rows: Array, jobs: int) -> Array:
    valid = rows.shape[1:] == (jobs + 1,) and (rows >= 0).all()
    if not (valid and (np.abs(rows.sum(axis=1) - 1) <= ROUNDING).all()):
        raise InputError("its answers are not probabilities of this market's actions")
    return rows
