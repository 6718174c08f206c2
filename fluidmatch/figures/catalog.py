"""The standard figures, each computed afresh. They share what they solve, and solve no more."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.experiments.curve import Curve, Point, curve_engines
from fluidmatch.experiments.sweep import Sweep, sweep
from fluidmatch.experiments.trial import Scenario
from fluidmatch.figures.canvas import DataFigure
from fluidmatch.figures.curves import plot_balanced, plot_prices, plot_regimes, plot_regret
from fluidmatch.figures.geometry import plot_routing_graph
from fluidmatch.figures.histories import plot_policy_tree
from fluidmatch.figures.lives import plot_quits, plot_random_lives
from fluidmatch.figures.policies import plot_policy_map
from fluidmatch.figures.polytope import plot_frontier, plot_polytope
from fluidmatch.figures.scaling import plot_scaling
from fluidmatch.figures.simulations import plot_queues, plot_sweep, plot_table
from fluidmatch.market import example
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import GRID
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import solve_with
from fluidmatch.policies.deem import Deem
from fluidmatch.simulation.simulate import simulate
from fluidmatch.theory.goals import learning_goals

SHORT = (1, 2, 3, 5, 10, 20, 30, 100, 300, 1000)
LONG = (*SHORT, *(10**k for k in range(4, 10)))
PRICED = (1, 2, 3, 5, 10, 30, 100, 1000)
DENSE = tuple(round(10**9 / 9 ** (k / 7)) for k in range(53))
"""Seven lifetimes to each period of `difficult-pair`, down to where the short ones are close."""

MEANS = (3, 10, 30, 100, 1000, 10**4, 10**5, 10**6)
POLYTOPES = (1, 2, 3, 5, 10, 30, 100, 1000)
TWO_TYPES = "difficult-pair", "expert-novice"

DIGITS, DECIMALS = 5, 7
"""The data is rounded to these, since its last digits differ from one processor to another."""

SCENARIOS = (
    Scenario(),
    Scenario(buffer=1000),
    Scenario(may_idle=False),
    Scenario(literal=True, periods=300),  # It has 30 times the workers, so fewer periods do.
)


@cache
def _optimum(name: str, lifetime: int) -> Solution:
    """Markets of three types are drawn only for their prices, which a rough bracket gives."""
    market = example(name)
    (tolerance, effort) = (1e-3, 0.2) if name in TWO_TYPES else (0.05, 0.02)
    engines = curve_engines(market, lifetime)[:1] if lifetime in SHORT else [GRID]
    return solve_with(engines, market, lifetime, tolerance, Budget(effort))


@cache
def _deem(name: str, lifetime: int) -> Evaluation:
    return evaluate(example(name), Deem(example(name), lifetime), lifetime)


def _curves(
    names: Sequence[str], lifetimes: Sequence[int], deem: Sequence[int] = ()
) -> dict[str, Curve]:
    """DEEM is evaluated only at the lifetimes in `deem`."""

    def point(name: str, lifetime: int) -> Point:
        baseline = _deem(name, lifetime) if lifetime in deem else None
        return Point(lifetime, _optimum(name, lifetime), None, baseline, None)

    return {
        name: Curve(
            example(name),
            learning_goals(example(name)).constant,
            tuple(point(name, lifetime) for lifetime in sorted(set(lifetimes))),
        )
        for name in names
    }


def _theorem() -> DataFigure:
    dense = _curves(
        ["difficult-pair"], (*SHORT[:7], 4, 7, 14, 45, 65, *DENSE), DENSE[::7] + SHORT[2:7]
    )
    return plot_regimes(dense | _curves(["expert-novice"], LONG, LONG[2:]))


def _balanced() -> DataFigure:
    market = example("expert-novice")
    names = {
        "capacities 0.5 and 0.6: the novices just fill the easy jobs": [0.5, 0.6],
        "capacities 0.6 and 0.6: Fig. 1": [0.6, 0.6],
    }
    curves = {}
    for name, capacity in names.items():
        own = market.replaced(capacity=capacity)
        optima = [solve_with(curve_engines(own, n), own, n, 0.005, Budget(0.2)) for n in LONG]
        points = [Point(n, best, None, None, None) for n, best in zip(LONG, optima, strict=True)]
        curves[name] = Curve(own, learning_goals(own).constant, tuple(points))
    return plot_balanced(curves)


def _queues() -> DataFigure:
    reason = (
        "Greedy sends too many generalists to text, so data is in less demand, and its "
        "price sits under $p^*$. Coders do both data and code, so code's price follows it."
    )
    return plot_queues(simulate(example("chain"), "greedy", 30, buffer=1000), reason=reason)


def _policy_tree() -> DataFigure:
    best = _optimum("difficult-pair", 7)
    return plot_policy_tree(best.market, best.policy, 7)


@cache
def _section_7() -> Sweep:
    result = sweep(350, scenarios=SCENARIOS)
    if result.failures:
        raise RuntimeError(f"Some markets failed: {result.failures}")
    return result


QUICK: dict[str, Callable[[], DataFigure]] = {
    "regret": lambda: plot_regret(_curves(TWO_TYPES[::-1], SHORT, SHORT)),
    "theorem": _theorem,
    "prices": lambda: plot_prices(_curves(("expert-novice", "chain", "scarce"), PRICED)),
    "random-lives": lambda: plot_random_lives(example("difficult-pair"), MEANS),
    "quits": lambda: plot_quits(example("expert-novice"), 20, "hard", (0.0, 0.05, 0.15, 0.3)),
    "policy-tree": _policy_tree,
    "policy-map": lambda: plot_policy_map(_optimum("difficult-pair", 30)),
    "polytope": lambda: plot_polytope(example("expert-novice"), POLYTOPES, nearest=True),
    "routing-graph": lambda: plot_routing_graph(example("chain")),
    "queues": _queues,
}
SLOW: dict[str, Callable[[], DataFigure]] = {
    "frontier": lambda: plot_frontier(example("scarce"), (3, 5, 10, 30)),
    "balanced": _balanced,
    "scaling": lambda: plot_scaling(example("expert-novice"), 10, (10, 30, 100, 300, 1000)),
    "table-1": lambda: plot_table(_section_7()),
    "fig-3": lambda: plot_sweep(_section_7()),
}


def draw(name: str) -> DataFigure:
    """A standard figure, with its data rounded."""
    figure = (QUICK | SLOW)[name]()
    figure.rows = [[_rounded(cell) for cell in row] for row in figure.rows]
    return figure


def _rounded(cell: object) -> object:
    return float(f"{round(cell, DECIMALS):.{DIGITS}g}") + 0.0 if isinstance(cell, float) else cell
