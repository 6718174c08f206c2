"""Optimal policies, regret curves and simulations for "Matching while Learning".

Notation, after Johari, Kamble and Kanoria: `payoff` is A, `mass` is ρ, `capacity` is μ and
`lifetime` is N. A routing matrix has a row per worker type and a column per job type, idle last.

Names load on first use, so that importing the package and `--help` are quick.
"""

import lazy_loader

__version__ = "0.3.0"

# The public names are listed once, in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
