"""Every sample in tests/stored, with its market and what it was worth when it was written."""

import numpy as np

import fluidmatch as fm
from tests.helpers import CHAIN, FIG_1, FREE, LIMITED, PAIR, SLOW, random_market, stars

FULL = LIMITED.replaced(job_values=[10, 30], job_costs=[1, 4])
TIED = fm.Market(
    [[0.717, 0.655, 0.666], [0.971, 0.09, 0.679], [0.851, 0.522, 0.567], [0.112, 0.822, 0.622]],
    np.ones(4),
    [1.019, 0.931, 1.558],
)
"""Three of its types share the last job, which tells them apart only in thousands of periods."""

QUITTING = fm.Lifetime([0.125] * 8, [0.3, 0.05, 0])

MARKETS = {"market-v1": PAIR, "market-v2": stars(), "market-v3": FULL}
"""Each is there in all five formats."""

POLICIES = {
    "grid-policy-v1.npz": (PAIR, 100_000, 0.849977188679),
    "grid-policy-v2.npz": (PAIR, 100_000, 0.849977274861),
    "mixture-policy-v1-exact.npz": (CHAIN, 300, 2.201150256900),
    "mixture-policy-v1.npz": (SLOW, 5000, 0.728238689413),
    "mixture-policy-v2.npz": (stars(), QUITTING, 2.803519736346),
    "named-policy-v1.npz": (PAIR, 1000, 0.848127476263),
    "named-policy-v2.npz": (PAIR, fm.Lifetime.geometric(100), 0.836147351886),
    "points-policy-v1.npz": (random_market(6, 3), 4, 3.095764012110),
    "points-policy-v2.npz": (stars(), QUITTING, 2.804214207674),
    "policy-controller-v4.npz": (CHAIN, 2000, 2.207326620521),
    "policy-graph-v1.npz": (stars(), QUITTING, 2.804214207674),
    "policy-groups-v2.csv": (FULL, 4, 10.992500000000),
    "policy-groups-v2.npz": (FULL, 4, 10.992500000000),
    "policy-mixture-v1.npz": (stars(), QUITTING, 2.803122245879),
    "policy-named-v1.npz": (PAIR, 100, 0.835767048227),
    "policy-score-v5.npz": (SLOW, 100_000, 0.849975977628),
    "policy-steps-v3.npz": (TIED, 1000, 2.326684708217),
    "policy-table-v1.npz": (FIG_1, 3, 0.772450704225),
    "policy-v1.csv": (PAIR, 5, 0.774051949006),
    "probation-policy-v1.npz": (FREE, 10_000, 0.669999999988),
    "sequential-policy-v1.npz": (SLOW, 100_000, 0.849975977628),
    "table-policy-v1.npz": (FIG_1, 4, 0.785589710050),
}
"""The market, the lives and the value of each."""
