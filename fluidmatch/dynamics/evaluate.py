"""One entry point for evaluating any policy."""

from __future__ import annotations

from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.dynamics.lattice import evaluate_on_lattice, sampled_routings
from fluidmatch.dynamics.policy import CountPolicy, Policy, check_eligible, check_policy
from fluidmatch.dynamics.table import TablePolicy
from fluidmatch.dynamics.tree import steady_state
from fluidmatch.model.groups import groups_of
from fluidmatch.model.lifetime import Life
from fluidmatch.model.market import Market, check_life
from fluidmatch.support.errors import (
    InputError,
    TooLargeError,
    one_of,
    whole_number,
)
from fluidmatch.support.seeds import Seed, check_seed

METHODS = ("auto", "tree", "lattice", "sampled")
SAMPLES = 2_000_000


def evaluate(
    market: Market,
    policy: Policy,
    lifetime: Life,
    method: str = "auto",
    samples: int = SAMPLES,
    seed: Seed = 0,
) -> Evaluation:
    """The steady state of a WHO policy: its routing, its payoff, and whether it meets (8).

    Parameters
    ----------
    market
        The market.
    policy
        Any function of the history. If it has a parameter `group`, it is told the worker's.
    lifetime
        N, the periods in a worker's life, or a `Lifetime`.
    method
        "tree" serves any policy at short lifetimes. "lattice" (exact) and "sampled" serve count
        policies, DEEM and learn-then-exploit. "auto" is exact wherever that fits.
    samples
        The most workers to sample.
    seed
        The seed for sampling.

    Returns
    -------
    Evaluation
        Whether it is `feasible`, with its `routing`, `value` and `regret`, and any `overused` jobs.
        A sampled result has a `standard_error`.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> market = fm.load_market("expert-novice")
    >>> result = fm.evaluate(market, lambda history: [0.5, 0.5, 0], lifetime=3)
    >>> result.feasible, round(result.value, 3)
    (True, 0.675)
    """
    check_policy(market, policy)
    lifetime = check_life(market, lifetime)
    method = one_of(method, METHODS, "method")
    samples = whole_number(samples, "The number of samples", most=10**9)
    seed = check_seed(seed)
    # A policy with a structure of its own, such as DEEM's phases, knows a faster way.
    own = getattr(policy, "evaluation", None)
    if own is not None and (method != "tree" or not getattr(policy, "exists", True)):
        result = own(market, lifetime, "auto" if method == "tree" else method, samples, seed)
        for group in groups_of(market):
            check_eligible(market, group, result.routing[group.types])
        return result
    if method == "tree" or (method == "auto" and not isinstance(policy, CountPolicy)):
        return steady_state(market, policy, lifetime)
    if not isinstance(policy, CountPolicy):
        raise InputError(
            f"The method {method!r} needs a policy that depends only on counts. Subclass "
            "CountPolicy, or use the method 'tree'."
        )
    if method != "sampled":
        try:
            # A table that is in memory has no more states than can be walked.
            return evaluate_on_lattice(market, policy, lifetime, isinstance(policy, TablePolicy))
        except TooLargeError:
            if method == "lattice":
                raise
    batches = sampled_routings(market, policy, lifetime, samples, seed)
    return Evaluation.of_samples(market, lifetime, batches)
