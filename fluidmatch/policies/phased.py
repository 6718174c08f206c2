"""Policies that explore, give each worker a label, and then exploit by a fixed routing y."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fluidmatch.dynamics.evaluate import SAMPLES
from fluidmatch.dynamics.evaluation import Evaluation, demand_noise
from fluidmatch.dynamics.group_policy import GroupPolicy
from fluidmatch.dynamics.policy import History
from fluidmatch.model.groups import Group, find_group, groups_of, own_market
from fluidmatch.model.lifetime import Life, mean_life, refuse_quits
from fluidmatch.model.market import Market, check_life
from fluidmatch.policies.exploitation import Exploitation, exploitation_routing
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import InputError, TooLargeError
from fluidmatch.theory.known_types import payoff_gaps, solve_known_types

EXPLOITING = "The exploitation routing y* of DEEM and learn-then-exploit"


@dataclass(frozen=True, eq=False)
class Exploration:
    """What exploration does to a worker of each true type. It does not depend on y.

    `jobs[phase][b, i, j]` is her expected jobs of each kind in a phase, and `left[b, i, k]` her
    expected periods left under the label k. The first axis has the independent batches of a
    sampled result, and one entry for an exact one.
    """

    jobs: dict[str, Array]
    left: Array
    truncation: float = 0.0


class PhasedPolicy(ABC):
    """The steady state that all such policies share: equation (30).

    Each group explores in its own market, by a copy of the policy. They share one y, since they
    share the capacities.
    """

    any_job: bool
    """Whether y may leave the best jobs J(i) where that is the only way to meet the capacities."""

    def __init__(self, market: Market, lifetime: Life) -> None:
        self.lifetime = check_life(market, lifetime)
        self.market = market
        refuse_quits(self.lifetime, EXPLOITING)
        self._losses = market.mass[:, None] * payoff_gaps(market, solve_known_types(market).prices)
        self._whole: tuple[PhasedPolicy, Group] | None = None

    def __call__(self, history: History, group: str | None = None) -> Array:
        if self.market.groups:
            return self._by_group(history, group)
        find_group(self.market, group)
        return self.choose(history)

    @abstractmethod
    def choose(self, history: History) -> Array:
        """π(H, ·), in a market without groups."""

    @abstractmethod
    def _set_up(self, group: Group) -> None:
        """Get ready to explore `self.market`, which is that group's part of the whole one."""

    @cached_property
    def _by_group(self) -> GroupPolicy:
        parts = [self._part(group) if len(group.jobs) else None for group in groups_of(self.market)]
        return GroupPolicy(self.market, parts)

    def _part(self, group: Group) -> Self:
        part = copy.copy(self)
        part.market = own_market(self.market, group)
        part._losses = self._losses[group.cells]
        part._whole = self, group
        part._set_up(group)
        return part

    @abstractmethod
    def explore_exactly(
        self, market: Market, lifetime: Life, ceiling: float = math.inf
    ) -> Exploration:
        """Exploration among the workers of a market. Raises TooLargeError if it does not fit, or
        as soon as its own lifetime regret passes the ceiling."""

    @abstractmethod
    def explore_by_sampling(
        self, market: Market, lifetime: Life, samples: int, seed: int
    ) -> Exploration:
        """The exploration, estimated from sampled workers."""

    def may_beat(self, lifetime_regret: float) -> bool:
        """False if the policy has no exact value, or if its exploration alone loses more."""
        try:
            for part in filter(None, self._by_group.parts) if self.market.groups else [self]:
                assert isinstance(part, PhasedPolicy)
                part.explore_exactly(part.market, self.lifetime, lifetime_regret)
        except TooLargeError:
            return False
        return True

    def _check_cost(self, jobs: Array, ceiling: float) -> None:
        """`jobs[type, action]` are those done so far. Their priced loss is part of the regret."""
        if (jobs * self._losses).sum() > ceiling:
            raise TooLargeError("Exploration alone loses more than the ceiling.")

    @property
    def exists(self) -> bool:
        """Whether some y meets the capacities."""
        return self._exploitation.routing is not None

    @property
    def exploitation(self) -> Array:
        """y*, with a row per label and idle last."""
        if self._whole:
            whole, group = self._whole
            return whole.exploitation[group.cells]
        if self._exploitation.routing is None:
            raise InputError(f"{self._exploitation.fault} Try a longer lifetime.")
        return self._exploitation.routing

    def evaluation(
        self, market: Market, lifetime: Life, method: str, samples: int, seed: int
    ) -> Evaluation:
        """The steady state, with the regret split by phase."""
        refuse_quits(lifetime, EXPLOITING)
        own = (market, lifetime) == (self.market, self.lifetime)
        if own and (method, samples, seed) == ("auto", SAMPLES, 0):
            explored, plan = self._exploration, self._exploitation
        else:
            explored = self._explore(market, lifetime, method, samples, seed)
            plan = self._plan(explored) if own else self._exploitation
        known = solve_known_types(self.market)
        y = known.routing if plan.routing is None else plan.routing
        phases = {**explored.jobs, "mislabelling": explored.left @ y}
        if self.any_job:  # Then even a right label can be sent to a job that loses payoff.
            phases["exploitation"] = phases.pop("mislabelling")
        gaps = market.mass[:, None] * payoff_gaps(market, solve_known_types(market).prices)
        split = {phase: (jobs * gaps).sum(axis=(1, 2)) for phase, jobs in phases.items()}
        routing = np.sum(list(phases.values()), axis=0).mean(axis=0)
        batches = np.sum(list(split.values()), axis=0)
        how = "sampled" if len(batches) > 1 else "lattice"
        if plan.routing is None:
            missing = dict.fromkeys(["value", "lifetime_regret", "priced_lifetime_regret"])
            note = f"{plan.fault}\nThe routing below has x* in place of y*."
            if self.any_job:
                del missing["priced_lifetime_regret"]
            return Evaluation.of(
                market, lifetime, routing, how, 0.0, feasible=False, note=note, **missing
            )
        error = float(batches.std(ddof=1) / np.sqrt(len(batches))) if len(batches) > 1 else 0.0
        result = Evaluation.of(
            market,
            lifetime,
            routing,
            how,
            plan.noise,
            standard_error=error,
            truncation=explored.truncation,
            regret_split={phase: float(x.mean()) for phase, x in split.items()},
        )
        if np.any(plan.noise) and result.feasible and not self.any_job:
            # A true y* fills the priced jobs exactly, so what this one misses them by is luck.
            return replace(result, lifetime_regret=result.priced_lifetime_regret)
        unused = (result.lifetime_regret or 0.0) - batches.mean()
        if unused > 1e-6 * batches.mean() + 1e-9 * market.total_mass:
            result.regret_split["priced jobs left unused"] = float(unused)
        return result

    @cached_property
    def _exploration(self) -> Exploration:
        return self._explore(self.market, self.lifetime, "auto", SAMPLES, 0)

    @cached_property
    def _exploitation(self) -> Exploitation:
        return self._plan(self._exploration)

    def _explore(
        self, market: Market, lifetime: Life, method: str, samples: int, seed: int
    ) -> Exploration:
        if self.market.groups:
            return self._explore_each_group(market, lifetime, method, samples, seed)
        if method != "sampled":
            try:
                return self.explore_exactly(market, lifetime)
            except TooLargeError:
                if method == "lattice":
                    raise
        return self.explore_by_sampling(market, lifetime, samples, seed)

    def _explore_each_group(
        self, market: Market, lifetime: Life, method: str, samples: int, seed: int
    ) -> Exploration:
        """The groups' explorations side by side. An exact one counts in every batch."""
        types, actions, labels = len(market.workers), len(market.actions), len(self.market.workers)
        jobs: dict[str, Array] = defaultdict(lambda: np.zeros((1, types, actions)))
        left = np.zeros((1, types, labels))
        truncation = 0.0
        for own, part in zip(groups_of(self.market), self._by_group.parts, strict=True):
            group = own._replace(types=find_group(market, own.name).types)
            rows, columns, names = np.eye(types)[:, group.types], np.eye(actions), np.eye(labels)
            if not isinstance(part, PhasedPolicy):  # It idles, under any label.
                left[:, group.types, own.types[0]] = mean_life(lifetime)
                continue
            found = part._explore(own_market(market, group), lifetime, method, samples, seed)
            for phase, done in found.jobs.items():
                jobs[phase] = jobs[phase] + rows @ done @ columns[own.actions]
            left = left + rows @ found.left @ names[own.types]
            truncation += found.truncation
        return Exploration(dict(jobs) or {"learning": jobs[""]}, left, truncation)

    def _plan(self, explored: Exploration) -> Exploitation:
        mean = mean_life(self.lifetime)
        jobs, left = np.sum(list(explored.jobs.values()), axis=0) / mean, explored.left / mean
        noise = demand_noise(self.market, jobs + left @ solve_known_types(self.market).routing)
        shares = jobs.mean(axis=0), left.mean(axis=0)
        return exploitation_routing(self.market, *shares, self.any_job, noise)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} for N = {self.lifetime:,}>"
