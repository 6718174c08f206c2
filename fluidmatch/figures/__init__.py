"""Figures for any market. `python -m fluidmatch.figures` draws the standard ones.

Each function returns a matplotlib `Figure` whose `save(path)` writes the picture and its data.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fluidmatch.figures.curves import plot_prices, plot_regret, plot_theorem
    from fluidmatch.figures.geometry import plot_polytope, plot_routing_graph
    from fluidmatch.figures.policies import plot_policy_map, plot_policy_tree
    from fluidmatch.figures.simulations import plot_queues, plot_sweep

__all__ = [
    "plot_policy_map",
    "plot_policy_tree",
    "plot_polytope",
    "plot_prices",
    "plot_queues",
    "plot_regret",
    "plot_routing_graph",
    "plot_sweep",
    "plot_theorem",
]


def __getattr__(name: str) -> Any:
    if name in __all__:  # Loaded on first use, so that `--help` need not import matplotlib.
        for module in ("curves", "geometry", "policies", "simulations"):
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
