"""A mixture of policies, as one WHO policy.

Each new worker draws a component. That draw is hidden, and does not depend on her type. So the
chance of each action after a history is the components' chances of both, summed and normalised.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fluidmatch.dynamics.ages import by_differences
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.policy import History, certainly, count_outcomes, posterior, read_history
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.columns import Component, Lifelong
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array, shares
from fluidmatch.support.errors import InputError


class MixturePolicy:
    """`components` are (weight, policy). With any chance left over, a worker idles for life.

    After a history that none would produce, the heaviest that can says what is best for her
    belief, at the prices. If none can, she gets the job that pays most at them.
    """

    def __init__(
        self,
        market: Market,
        lifetime: Life,
        prices: Array,
        components: Sequence[tuple[float, Component]],
    ) -> None:
        self.market = market
        self.lifetime = lifetime
        self.prices = prices
        idle = Lifelong(len(market.jobs))
        self.components = tuple(pair for pair in components if pair[1] != idle)
        left_over = 1 - sum(self.weights)
        self._with_idle = (*self.components, *[(left_over, idle)] * (left_over > 0))

    @property
    def weights(self) -> tuple[float, ...]:
        """The chance of each component."""
        return tuple(weight for weight, _ in self.components)

    @property
    def controllers(self) -> tuple[Component, ...]:
        """The components, without their weights."""
        return tuple(component for _, component in self.components)

    @property
    def graph(self) -> Graph | None:
        """The whole policy, if it is one graph, with no score."""
        (weight, first), *others = self._with_idle
        if isinstance(first, Graph) and weight == 1 and not others and not first.grading.score:
            return first
        return None

    @cached_property
    def losses(self) -> Losses:
        """What each action loses at the policy's prices, in the market's unit."""
        rewards = self.market.adjusted_payoff(self.prices) / self.market.unit
        return Losses(Problem.of(self.market, self.lifetime), rewards)

    def __call__(self, history: History) -> Array:
        market = self.market
        steps = read_history(market, history)
        jobs, outcomes = np.array(steps, np.int64).reshape(-1, 2).T
        choice = np.zeros(len(market.actions))
        for weight, component in self._with_idle:
            choice += weight * component.choices(jobs, outcomes, len(choice))
        if choice.any():
            return shares(choice)
        belief = posterior(market, count_outcomes(market, steps))
        for _, component in sorted(self.components, key=lambda pair: -pair[0]):
            if hasattr(component, "best_choice"):
                choice = component.best_choice(belief, len(steps), self.losses)
            if choice.any():
                return shares(choice)
        return certainly(market, int((belief @ market.adjusted_payoff(self.prices)).argmax()))

    def routing(self, market: Market, lifetime: Life) -> Array:
        """The exact routing in a market."""
        problem = Problem.of(market, lifetime)
        return np.sum([weight * part.routing(problem) for weight, part in self._with_idle], axis=0)

    def evaluation(self, market: Market, lifetime: Life, method: str, *_: int) -> Evaluation:
        """The exact steady state."""
        name = "points" if self.graph else "grid"
        if method != "auto":
            raise InputError(f"A {name} policy is evaluated by the method 'auto' or 'tree'.")
        return Evaluation.of(market, lifetime, self.routing(market, lifetime), name)

    def by_age(self, market: Market, lifetime: Life, ages: int) -> Array:
        """The same flows for each of the first ages: see `dynamics/ages.py`."""

        def flows_of(part: Component) -> Array:
            if hasattr(part, "by_age"):
                return np.asarray(part.by_age(Problem.of(market, lifetime), ages))
            return by_differences(
                lambda life: part.routing(Problem.of(market, life)), lifetime, ages
            )

        return np.sum([weight * flows_of(part) for weight, part in self._with_idle], axis=0)

    def __repr__(self) -> str:
        if self.graph:
            return f"<Policy graph of {len(self.graph.ages):,} nodes, for N = {self.lifetime:,}>"
        return f"<MixturePolicy of {len(self.components)} policies, for N = {self.lifetime:,}>"
