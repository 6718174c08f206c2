"""Figures for any market. `python -m fluidmatch.figures` draws the standard ones.

Each function returns a matplotlib `Figure` whose `save(path)` writes the picture and its data.
"""

import lazy_loader

# The public names are listed once, in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
