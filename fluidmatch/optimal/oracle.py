"""What an engine is: the pricing oracle of column generation.

A master proposes a reward for each type and action. The oracle responds with a good policy for
those rewards, and with a bound on what any policy earns of them. `master/loop.py` goes back and
forth between the two. A new engine needs only a `name`, `exact` and `best_response`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar, NamedTuple

from fluidmatch.dynamics.policy import Policy
from fluidmatch.market import Market
from fluidmatch.optimal.budget import Budget, Meter
from fluidmatch.optimal.columns import Column, Mixture, mean_routing
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem, lifetime_obstacle
from fluidmatch.optimal.results import Solution
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team


class Response(NamedTuple):
    """Some policies, and a bound on any policy's reward per period. Either may be left out."""

    columns: Sequence[Column] = ()
    bound: float = math.inf


class Step(NamedTuple):
    """One turn of the loop: how to respond, and to what, if not to the master's next proposal."""

    respond: Callable[[Proposal], Response]
    proposal: Proposal | None = None

    @classmethod
    def ready(cls, proposal: Proposal, response: Response) -> Step:
        """A step whose work is done already."""
        return cls(lambda _: response, proposal)


class Oracle(ABC):
    """One engine at work on one problem. It may serve several masters in turn.

    Any method but `policy` may raise `OutOfTimeError`, as `meter.spend` does.

    Parameters
    ----------
    previous
        Perhaps a solution of the same market at a life no longer, to start from.
    """

    name: ClassVar[str]
    """What users pass as the `method`."""

    exact: ClassVar[bool]
    """Whether every response is a best one. The tolerance and the effort then play no part."""

    WORK: ClassVar[float] = math.inf
    """The work that the meter allows at effort 1."""

    AIM: ClassVar[float] = 1.0
    """The share of the allowed gap to close to. The rest is for what `compact` loses."""

    def __init__(
        self, problem: Problem, budget: Budget, team: Team, previous: Solution | None = None
    ) -> None:
        self.problem = problem
        self.meter = Meter(budget, self.WORK)
        self.team = team
        self.previous = previous

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """Why a problem is past this engine's limits, and what would fit. None if it fits."""
        return lifetime_obstacle(problem.lifetime)

    @classmethod
    def fits(cls, problem: Problem) -> bool:
        """Whether a problem is within this engine's limits. The methods below assume so."""
        return cls.obstacle(problem) is None

    @classmethod
    def variant(cls, problem: Problem) -> type[Oracle]:
        """The class that serves a problem under this name, if the engine has more than one."""
        return cls

    @abstractmethod
    def best_response(self, proposal: Proposal) -> Response:
        """Problem (14) for the proposal's rewards, as well as the engine can now solve it."""

    def bound(self, proposal: Proposal) -> Response:
        """The same, where only the bound is needed."""
        return self.best_response(proposal)

    def steps(self, master: Master) -> Iterator[Step]:
        """The turns to take. The loop ends with them, or as soon as the master's gap is closed.

        The master has taken each response before the next step is asked for. So an engine can
        look at it here, and refine itself between steps, or take a quicker path.
        """
        while not master.stalled:
            yield Step(self.best_response)

    def polishing_steps(self, master: Master) -> Iterator[Step]:
        """Steps for a master whose optimum is next to the last one's. They need not refine."""
        return self.steps(master)

    def compact(self, master: Master, mixture: Mixture) -> Mixture:
        """A mixture that is nearly as good, if this one would make too large a policy."""
        return mixture

    def policy(self, mixture: Mixture, market: Market, prices: Array) -> tuple[Policy, Array]:
        """One policy for a user's market with the flows of a mixture, and its routing.

        After a history that it would not produce, it goes by the prices. This default needs each
        column's policy to be a `mixtures.Component`.
        """
        components = [(weight, column.policy) for weight, column in mixture]
        policy = MixturePolicy(market, self.problem.user_lifetime, prices, components)
        return policy, mean_routing(mixture)
