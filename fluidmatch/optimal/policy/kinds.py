"""From an engine's rule, which knows nothing of payoffs, to a policy in a user's market."""

from __future__ import annotations

from fluidmatch.dynamics.group_policy import GroupPolicy
from fluidmatch.dynamics.policy import Policy
from fluidmatch.model.groups import own_market
from fluidmatch.model.market import Market
from fluidmatch.optimal.columns import Mixture
from fluidmatch.optimal.lattice.mixing import CountTable
from fluidmatch.optimal.oracle import Oracle
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.policy.table import OptimalPolicy
from fluidmatch.optimal.policy.tree import TreePolicy
from fluidmatch.optimal.product.oracle import ProductOracle
from fluidmatch.support.arrays import Array


def policy_of(
    oracle: Oracle, mixture: Mixture, market: Market, prices: Array
) -> tuple[Policy, Array]:
    """One policy with the flows of a mixture, and its routing.

    After a history that it would not produce, it goes by the prices.
    """
    if isinstance(oracle, ProductOracle):
        return _by_group(oracle, mixture, market, prices)
    rule, routing = oracle.combined(mixture, market.adjusted_payoff(prices))
    lifetime = oracle.problem.user_lifetime
    if isinstance(rule, CountTable):
        return OptimalPolicy(market, oracle.problem.lifetime, prices, rule), routing
    if isinstance(rule, list):
        return MixturePolicy(market, lifetime, prices, rule), routing
    return TreePolicy(market, lifetime, rule), routing


def _by_group(
    oracle: ProductOracle[Oracle], mixture: Mixture, market: Market, prices: Array
) -> tuple[Policy, Array]:
    policies: list[Policy | None] = [None] * len(oracle.problem.groups)
    routing = oracle.problem.lifelong_routing(oracle.problem.jobs)
    for part in oracle.parts:
        number, group, *_ = part.block
        own = part.mixture(mixture), own_market(market, group), prices[group.jobs]
        policies[number], routing[group.cells] = policy_of(part.oracle, *own)
    return GroupPolicy(market, policies, prices), routing
