"""What a user may give as a seed."""

from __future__ import annotations

import numpy as np

from fluidmatch.support.errors import whole_number

Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None

DRAWN_BITS = 48
"""A drawn seed is short enough to be exact in JSON and in a spreadsheet."""


def check_seed(seed: Seed) -> int:
    """A seed as a whole number. A generator gives its next one, and None a fresh one."""
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**DRAWN_BITS, dtype=np.int64))
    sources = np.random.Generator, np.random.BitGenerator, np.random.SeedSequence
    if seed is None or isinstance(seed, sources):
        return int(np.random.default_rng(seed).integers(2**DRAWN_BITS))
    return whole_number(seed, "The seed", least=0)
