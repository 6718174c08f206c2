"""The standard figures, each computed afresh. They share what they solve, and solve no more."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path

import joblib
from scipy.optimize import minimize_scalar

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.evaluation import Evaluation
from fluidmatch.figures.canvas import DataFigure
from fluidmatch.figures.curves import (
    plot_balanced,
    plot_prices,
    plot_regimes,
    plot_regret,
    plot_theorem,
)
from fluidmatch.figures.geometry import plot_routing_graph
from fluidmatch.figures.histories import plot_policy_tree
from fluidmatch.figures.lives import plot_quits, plot_random_lives
from fluidmatch.figures.policies import plot_policy_map
from fluidmatch.figures.polytope import plot_frontier, plot_polytope
from fluidmatch.figures.scaling import plot_scaling
from fluidmatch.figures.simulations import plot_queues, plot_sweep, plot_table
from fluidmatch.model.lifetime import Life, Lifetime
from fluidmatch.model.market import example
from fluidmatch.optimal.budget import Budget
from fluidmatch.optimal.engines import GRID
from fluidmatch.optimal.results import Solution
from fluidmatch.optimal.solve import solve_with
from fluidmatch.policies.deem import Deem
from fluidmatch.simulation.simulate import simulate
from fluidmatch.simulation.sweep import Sweep, sweep
from fluidmatch.simulation.trial import Scenario
from fluidmatch.studies.curve import Curve, Point, curve_engines, regret_curve
from fluidmatch.support.resources import core_count
from fluidmatch.theory.goals import learning_goals
from fluidmatch.theory.oscillation import period

SHORT = (1, 2, 3, 4, 5, 6, 7, 9, 11, 14, 18, 24, 32, 42, 56, 75, 85, 100)
"""About eight to a decade. The lattice solves these."""

LEVEL = (180, 300, *(10**k for k in range(3, 10)))
"""The lifetimes for a curve that has levelled off."""

LONGEST, LONGEST_RANDOM = 10**9, 10**5
PRICED = (1, 2, 3, 4, 5, 7, 10, 14, 20, 30, 50, 120, 300, 1000)
QUITS = tuple(k / 30 for k in range(10))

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
def _optimum(name: str, lifetime: Life) -> Solution:
    """Markets of three types are drawn only for their prices, which a rough bracket gives."""
    market = example(name)
    (tolerance, effort) = (1e-3, 0.2) if name in TWO_TYPES else (0.05, 0.02)
    is_short = isinstance(lifetime, int) and lifetime <= SHORT[-1]
    engines = curve_engines(market, lifetime)[:1] if is_short else [GRID]
    return solve_with(engines, market, lifetime, tolerance, Budget(effort))


def _spaced(anchor: float, factor: float, steps: int, longest: int = LONGEST) -> list[int]:
    """The lifetimes through an anchor, with so many steps each time that they grow by a factor."""
    ratio = factor ** (1 / steps)
    powers = range(
        -math.floor(math.log(anchor, ratio)), math.ceil(math.log(longest / anchor, ratio))
    )
    return sorted({round(anchor * ratio**k) for k in powers} | {longest})


@cache
def _swing() -> tuple[float, float]:
    """A lifetime at which the swing of `difficult-pair` peaks, and the factor between its peaks.

    Each peak is a cusp, so a curve that does not pass through it looks much lower.
    """
    market = example("difficult-pair")
    constant, step = learning_goals(market).constant, period(market) or 0.0

    def shortfall(log_n: float) -> float:
        return constant * log_n - _optimum("difficult-pair", round(math.exp(log_n))).lifetime_regret

    peak = minimize_scalar(shortfall, bounds=(4.5 * step, 5.5 * step), options={"xatol": 0.02}).x
    return math.exp(peak), math.exp(step)


@cache
def _deem(name: str, lifetime: int) -> Evaluation:
    return evaluate(example(name), Deem(example(name), lifetime), lifetime)


def _curves(
    names: Sequence[str], lifetimes: Sequence[int], deem: Sequence[int] = ()
) -> dict[str, Curve]:
    """The optimum at some lifetimes, and DEEM at those in `deem`."""

    def point(name: str, lifetime: int) -> Point:
        best = _optimum(name, lifetime) if lifetime in lifetimes else None
        baseline = _deem(name, lifetime) if lifetime in deem else None
        return Point(lifetime, best, None, baseline, None)

    return {
        name: Curve(
            example(name),
            learning_goals(example(name)).constant,
            tuple(point(name, lifetime) for lifetime in sorted({*lifetimes, *deem})),
        )
        for name in names
    }


def _theorem() -> DataFigure:
    """DEEM's confirmation takes one more step each time that N passes a power of the same factor.
    Its guessing does when log N passes a power of a likelihood ratio, which is 4.5 in Fig. 1."""
    peak, factor = _swing()
    swinging = _spaced(1, factor, 4)[2:]
    dense = _curves(["difficult-pair"], [*SHORT[:7], *_spaced(peak, factor, 8)], swinging)
    jumps = [round(side * math.exp(4.5**k)) for k in (1, 2) for side in (0.85, 1.01)]
    level = _curves(["expert-novice"], [*SHORT, *LEVEL], [*_spaced(1, 10, 3)[2:], *jumps])
    return plot_regimes(dense | level)


def _rules() -> DataFigure:
    """Greedy and Thompson at their equilibria. Both are exact up to N = 150, and then sampled."""
    rules = {"Greedy": "greedy", "Thompson": "thompson"}
    lifetimes = [2, 3, 5, 8, 12, 20, 30, 50, 100, 150, 300, 500, 1000]
    curves = {name: regret_curve(example(name), lifetimes, policies=rules) for name in TWO_TYPES}
    return plot_theorem(curves)


def _regret() -> DataFigure:
    lifetimes = [*SHORT, *(n for n in _spaced(1, 10, 8, 1000) if n > SHORT[-1])]
    return plot_regret(_curves(TWO_TYPES[::-1], lifetimes, lifetimes))


def _random_lives() -> DataFigure:
    means = _spaced(*_swing(), 8, LONGEST_RANDOM)[2:]
    kinds: dict[str, Callable[[int], Life]] = {
        "fixed": int,
        "Poisson": Lifetime.poisson,
        "geometric": Lifetime.geometric,
    }
    return plot_random_lives(
        {kind: [_optimum("difficult-pair", life(n)) for n in means] for kind, life in kinds.items()}
    )


def _balanced() -> DataFigure:
    names = {"balanced: capacities 0.5 and 0.6": [0.5, 0.6], "Fig. 1: 0.6 and 0.6": [0.6, 0.6]}
    curves = {}
    for name, capacity in names.items():
        own = example("expert-novice").replaced(capacity=capacity)
        points = [
            Point(
                n, solve_with(curve_engines(own, n), own, n, 0.005, Budget(0.2)), None, None, None
            )
            for n in _spaced(1, 10, 8)
        ]
        curves[name] = Curve(own, learning_goals(own).constant, tuple(points))
    return plot_balanced(curves)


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
    "theorem": _theorem,
    "regret": _regret,
    "prices": lambda: plot_prices(_curves(("expert-novice", "chain", "scarce"), PRICED)),
    "random-lives": _random_lives,
    "quits": lambda: plot_quits(example("expert-novice"), 20, "hard", QUITS),
    "policy-tree": _policy_tree,
    "policy-map": lambda: plot_policy_map(_optimum("difficult-pair", 30)),
    "polytope": lambda: plot_polytope(example("expert-novice"), POLYTOPES, nearest=True),
    "routing-graph": lambda: plot_routing_graph(example("chain")),
    "queues": lambda: plot_queues(simulate(example("chain"), "greedy", 30, buffer=1000)),
}
SLOW: dict[str, Callable[[], DataFigure]] = {
    "frontier": lambda: plot_frontier(example("scarce"), (3, 5, 10, 30)),
    "balanced": _balanced,
    "rules": _rules,
    "scaling": lambda: plot_scaling(example("expert-novice"), 10, (10, 30, 100, 300, 1000)),
    "table-1": lambda: plot_table(_section_7()),
    "fig-3": lambda: plot_sweep(_section_7()),
}


def draw(name: str) -> DataFigure:
    """A standard figure, with its data rounded."""
    figure = (QUICK | SLOW)[name]()
    figure.rows = [[_rounded(cell) for cell in row] for row in figure.rows]
    return figure


def saved(paths: Mapping[str, Path]) -> Iterator[Path]:
    """Write some standard figures, and give each path once it is there.

    Each quick one keeps only one core busy, so two processes share them. The slowest is first.
    """
    quick = [name for name in QUICK if name in paths]
    processes = min(core_count(), 2) if len(quick) > 2 else 1
    run = joblib.Parallel(processes, return_as="generator_unordered", batch_size=1)
    yield from run(joblib.delayed(_saved)(name, paths[name], Path.cwd()) for name in quick)
    yield from (_saved(name, paths[name], Path.cwd()) for name in SLOW if name in paths)


def _saved(name: str, path: Path, folder: Path) -> Path:
    draw(name).save(folder / path)
    return path


def _rounded(cell: object) -> object:
    return float(f"{round(cell, DECIMALS):.{DIGITS}g}") + 0.0 if isinstance(cell, float) else cell
