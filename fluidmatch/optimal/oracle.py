"""What an engine is: the pricing oracle of column generation.

An engine sees a `Problem` and some rewards, `[type, action]` with idle last, and nothing else. It
responds with a good policy for those rewards, and with a bound on what any policy earns of them. A
new engine needs only a `name`, `exact` and `best_response`.

Some engines can do more. Each such capability is a subclass here, and `master/search.py` has a
search that makes use of it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.columns import Column, Mixture, mean_routing
from fluidmatch.optimal.problem import Problem, lifetime_obstacle
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team


class Response(NamedTuple):
    """Some policies, and a bound on any policy's reward per period. Either may be left out."""

    columns: Sequence[Column] = ()
    bound: float = math.inf


Respond = Callable[[Array], Response]
"""A way to respond to rewards."""


class Oracle(ABC):
    """One engine at work on one problem. It may serve several masters in turn.

    Any method but `combined` may raise `OutOfTimeError`, as `meter.spend` does.
    """

    name: str
    """What users pass as the `method`."""

    exact: bool
    """Whether every response is a best one. The tolerance and the effort then play no part."""

    WORK: float = math.inf
    """The work that it adds to a solve's allowance, at effort 1."""

    has_policies = True
    """Whether its columns are policies. If not, it serves only the bound."""

    AIM: float = 1.0
    """The share of the allowed gap to close to. The rest is for keeping the policy small."""

    def __init__(self, problem: Problem, meter: Meter, team: Team) -> None:
        self.problem = problem
        self.meter = meter
        self.team = team

    @classmethod
    def obstacle(cls, problem: Problem) -> str | None:
        """Why a problem is past this engine's limits, and what would fit. None if it fits."""
        return lifetime_obstacle(problem.lifetime)

    @classmethod
    def variant(cls, problem: Problem) -> type[Oracle]:
        """The class that serves a problem under this name, if the engine has more than one."""
        return cls

    @abstractmethod
    def best_response(self, rewards: Array) -> Response:
        """Problem (14) for these rewards, as well as the engine can now solve it."""

    def bound(self, rewards: Array) -> Response:
        """A response of which only the bound is needed."""
        return self.best_response(rewards)

    def rehearsal(self) -> Problem | None:
        """A far smaller problem with similar prices, if one is worth solving first."""
        return None

    def for_problem(self, problem: Problem) -> Self:
        """An oracle like this one, with the same budget, for that smaller problem."""
        return type(self)(problem, Meter(self.meter.budget, self.WORK), self.team)

    def seconds_to_combine(self, mixture: Mixture) -> float:
        """About how long `combined` will take, which a search leaves of a time limit."""
        return 0.0

    def combined(self, mixture: Mixture, rewards: Array) -> tuple[Any, Array]:
        """One rule with the flows of a mixture, and its routing. `policy/` makes it a WHO policy.

        Where the rule must say what follows a history that it would not produce, it goes by these
        rewards. This default needs each column's policy to be a `Component`.
        """
        return [(weight, column.policy) for weight, column in mixture], mean_routing(mixture)


class Polyhedral(Oracle):
    """An engine that can write all of X^N as linear constraints."""

    @abstractmethod
    def polytope(self) -> tuple[Any, list[Any], Callable[[], Sequence[Column]]]:
        """A cvxpy variable for the routing, its constraints, and its columns once it is solved."""


class Restriction(Protocol):
    """The policies that were nearly best in one full pass. Responding within them is cheap."""

    margin: float
    """The most that one of their actions lost in that pass, over a life."""

    enough: float
    """These policies are of use until the master's slack is down to this."""

    def best_response(self, charges: Array) -> Response:
        """The best of them, if each job's rewards fall by its charge. There is no bound."""


class Restrictable(Oracle):
    """An exact engine that can eliminate the actions that are far from best."""

    @abstractmethod
    def restricting_pays(self) -> bool:
        """Whether it saves time here. If so, the engine prepares its passes for it."""

    @abstractmethod
    def restrictable_bound(self, rewards: Array, gap: float) -> Response:
        """`bound`, in a pass that will be restricted for a master with this gap."""

    @abstractmethod
    def restricted(self, gap: float, goal: float) -> Restriction | None:
        """What is left of that pass. None if it is too large."""

    @abstractmethod
    def follow_last_pass(self) -> Response:
        """The best policy of the last full pass."""


class Ladder(Protocol):
    """A family of policies in ever finer rungs, with a proof to match each."""

    def climb(self, rewards: Array) -> bool:
        """Move to the next rung, to suit these rewards. False if there is none within budget."""

    @property
    def exhausted(self) -> bool:
        """Whether another response would go past the budget."""

    def best_response(self, rewards: Array) -> Response:
        """The best policy on this rung, with no bound."""

    def bound(self, rewards: Array, goal: float) -> Response:
        """A bound that is meant to be within `goal` of the best policy's reward."""


class Refinable(Oracle):
    """An engine that approximates on a mesh, and can make that finer where it matters."""

    @property
    @abstractmethod
    def rounds(self) -> int:
        """How often it has been refined."""

    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Whether another response would go past the budget."""

    @property
    @abstractmethod
    def lingering(self) -> bool:
        """Whether this mesh has had its share of the budget, if finer ones are still to come."""

    @abstractmethod
    def refine(self, used: Mapping[Column, float], gap: float, goal: float, steps: float) -> bool:
        """Move toward a mesh on which the `used` columns would have the gap `goal`, and not `gap`.

        False if about so many steps on a finer one are past the budget or the memory.
        """

    def slow_learning(self, rewards: Array) -> Ladder | None:
        """Better policies and proofs than the mesh's, if learning would take very long."""
        return None


class Smooth(Oracle):
    """An engine whose choices are soft, so that its demand for each job is smooth in the rewards.

    Its policies live on a graph, which it makes anew at each of some rising levels of size. Its
    bounds come apart from them, and are as good as the work that they are given.
    """

    least_proof: float
    """The work of the smallest proof that shows anything."""

    level: int
    """The present graph's level of size, or -1 before the first."""

    temperature: float
    """How soft the next response's choices are."""

    scale: float
    """What a temperature is multiplied by, to be a reward."""

    warmth: float
    """Above 1 if its graphs take long steps: how much softer they are than their temperature."""

    proofs_at_limit: bool
    """Whether the last proof had no use for more work."""

    @abstractmethod
    def set_stakes(self, rewards: Array, gap: float) -> None:
        """Start afresh, for rewards like these and a master with this gap."""

    @abstractmethod
    def usual_temperature(self, level: int) -> float:
        """The temperature that suits a graph of some level."""

    @abstractmethod
    def graph_work(self, level: int, responses: int) -> float:
        """About the work of a graph with so many responses. Infinite if it does not fit."""

    @abstractmethod
    def new_graph(self, level: int, rewards: Array) -> Response:
        """Move to a new graph, which is linked for these rewards, and respond on it."""

    @abstractmethod
    def anchor(self) -> None:
        """On this graph, let each choice expect the later ones to stay as they are now."""

    @abstractmethod
    def curvature(self) -> Array:
        """`[job, job]`: how fast the last response's demand rises with each job's rewards."""

    @abstractmethod
    def bounds(self, rewards: Array, work: float) -> Iterator[float]:
        """Ever lower bounds, within this much work."""

    def bound(self, rewards: Array) -> Response:
        return Response(bound=min(self.bounds(rewards, self.least_proof)))
