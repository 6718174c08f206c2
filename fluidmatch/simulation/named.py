"""The fluid policies by name, and policies that are made for each market."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from fluidmatch.dynamics.policy import Policy
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market
from fluidmatch.optimal.solve import solve
from fluidmatch.policies.deem import Deem
from fluidmatch.policies.fixed_prices import Greedy, Thompson, Ucb
from fluidmatch.policies.learn_then_exploit import LearnThenExploit
from fluidmatch.support.errors import InputError, several

FLUID_POLICIES: dict[str, Callable[[Market, Life], Policy]] = {
    "optimal": lambda market, lifetime: solve(market, lifetime).policy,
    "deem": Deem,
    "learn-then-exploit": LearnThenExploit,
    "greedy": lambda market, _: Greedy(market),
    "thompson": lambda market, _: Thompson(market),
    "ucb": lambda market, _: Ucb(market),
}


def is_maker(thing: Any) -> bool:
    """Whether something makes a policy from a market and a lifetime, as the class `Deem` does. A
    policy itself takes a history, and perhaps a group."""
    if not callable(thing) or hasattr(thing, "choose"):
        return False
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
    needed = [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    return len(needed) == 2 and "group" not in needed


def made_for(policy: Any, market: Market, lifetime: Life) -> Any:
    """The policy that a name or a maker gives in a market. Any other comes back as it is."""
    maker: Any = FLUID_POLICIES.get(policy) if isinstance(policy, str) else policy
    return maker(market, lifetime) if is_maker(maker) else policy


def name_of(policy: Any) -> str:
    """What a policy or a rule is called in results."""
    own = getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__)
    return policy if isinstance(policy, str) else str(own)


def named_policies(policies: Any) -> dict[str, Any]:
    """A dict or a list of policies, by their names."""
    if isinstance(policies, Mapping):
        pairs = [(str(name), policy) for name, policy in policies.items()]
    else:
        pairs = [(name_of(policy), policy) for policy in several(policies)]
    if len(dict(pairs)) < len(pairs):
        raise InputError("Two policies have the same name. Drop one, or name them in a dict.")
    return dict(pairs)
