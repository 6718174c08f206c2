"""A policy for a market with groups, made of one for each group's own market."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fluidmatch.dynamics.ages import flows_by_age
from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.policy import (
    History,
    Policy,
    certainly,
    check_eligible,
    check_probabilities,
    read_history,
    told,
)
from fluidmatch.model.groups import Group, find_group, group_number, groups_of, own_market
from fluidmatch.model.lifetime import Life, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError


class GroupPolicy:
    """Call it as `policy(history, group=name)`.

    `parts` has each group's policy, in the market's order, or None for a group that idles. A part
    knows only the jobs that its group may do, so it can never give another. It is not shown any
    other job that a history holds. `prices` are those that a solver's parts go by.
    """

    def __init__(
        self, market: Market, parts: Sequence[Policy | None], prices: Array | None = None
    ) -> None:
        self.market = market
        self.prices = prices
        self.parts = tuple(parts)
        self._groups = groups_of(market)

    def __call__(self, history: History, group: str | None = None) -> Array:
        number = group_number(self.market, group)
        own, part = self._groups[number], self.parts[number]
        steps = within(self.market, own, history)
        if part is None:
            return certainly(self.market, -1)
        answer = np.asarray(part(steps))
        choice = np.zeros(len(self.market.actions), answer.dtype)
        choice[own.actions] = answer
        return choice

    @property
    def lifetime(self) -> Life | None:
        """The lifetime that the groups' policies were made for, if they say."""
        return next(filter(None, (getattr(part, "lifetime", None) for part in self.parts)), None)

    @property
    def controllers(self) -> tuple[Any, ...]:
        """For each group that works, the components of its mixture."""
        return tuple(getattr(part, "controllers", ()) for part in self.parts if part is not None)

    def evaluation(self, market: Market, lifetime: Life, method: str, *_: int) -> Evaluation:
        """Each group's exact steady state, side by side."""
        if method == "sampled":
            raise InputError("This policy is evaluated exactly, so leave the method out.")
        routing = np.zeros((len(market.workers), len(market.actions)))
        methods = ["lattice"]
        truncation = 0.0
        for own, part in zip(self._groups, self.parts, strict=True):
            group = own._replace(types=find_group(market, own.name).types)
            if part is None:
                routing[group.types, -1] = 1.0
                continue
            found = evaluate(own_market(market, group), part, lifetime, method)
            routing[group.cells] = found.routing
            methods.append(found.method)
            truncation += found.truncation
        return Evaluation.of(market, lifetime, routing, methods[-1], truncation=truncation)

    def by_age(self, market: Market, lifetime: Life, ages: int) -> Array:
        """Each type's flows at each of the first ages: see `ages.py`."""
        flows = np.zeros((len(market.workers), len(market.actions), ages))
        for own, part in zip(self._groups, self.parts, strict=True):
            group = own._replace(types=find_group(market, own.name).types)
            if part is None:
                flows[group.types, -1] = as_lifetime(lifetime).survival(ages)
            else:
                found = flows_by_age(own_market(market, group), part, lifetime, ages)
                flows[group.cells] = found.transpose(1, 2, 0)
        return flows.transpose(2, 0, 1)

    def __repr__(self) -> str:
        return f"<GroupPolicy for {len(self.parts)} groups>"


def within(market: Market, group: Group, history: History) -> History:
    """A history without the jobs that a group may not do."""
    actions = market.actions
    return [(actions[a], x) for a, x in read_history(market, history) if a in group.actions]


def by_group(market: Market, policy: Policy) -> GroupPolicy:
    """Any policy for a market with groups, as one for each group."""
    if isinstance(policy, GroupPolicy):
        return policy

    def part_for(group: Group) -> Policy:
        ask = told(policy, group.name)

        def part(history: History) -> Array:
            where = f"At the history {history}".__str__
            choice = np.array(check_probabilities(market, ask(history), where))
            check_eligible(market, group, choice)
            return choice[group.actions]

        return part

    return GroupPolicy(market, [part_for(g) if len(g.jobs) else None for g in groups_of(market)])
