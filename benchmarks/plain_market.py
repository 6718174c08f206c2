"""Section 7.2's market under Greedy in plain Python, sharing no code with the package."""

from __future__ import annotations

import math
import random
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fluidmatch import Market


def simulate_greedy(
    market: Market, lifetime: int, scale: float, buffer: int, periods: int, warmup: int, seed: int
) -> tuple[float, int]:
    """The payoff per period after the warm-up, and the number of decisions made in all."""
    rng = random.Random(seed)
    payoff, prior = market.payoff.tolist(), [math.log(m) for m in market.mass]
    newcomers = [round(scale * m / lifetime) for m in market.mass]
    means = [scale * c for c in market.capacity.tolist()]
    evidence = [
        [[math.log(a if won else 1 - a) for a in column] for won in (0, 1)]
        for column in zip(*payoff, strict=True)
    ]
    queues, workers, earned, decisions = [0] * len(means), [], 0, 0

    def best(scores: list[float]) -> int:
        top = max(scores) - 1e-9
        tied = [k for k, score in enumerate(scores) if score >= top]
        return tied[0] if len(tied) == 1 else rng.choice(tied)

    for t in range(warmup + periods):
        for j, mean in enumerate(means):
            trials = math.ceil(2 * mean)
            arrived = sum(rng.random() * trials < mean for _ in range(trials))
            queues[j] = min(queues[j] + arrived, buffer)
        workers = [w for w in workers if w[1] > t]
        workers += [[i, t + lifetime, prior] for i, n in enumerate(newcomers) for _ in range(n)]
        rng.shuffle(workers)
        decisions += len(workers)
        for worker in workers:
            kind, _, logs = worker
            net = [
                a - (buffer - q) / buffer for a, q in zip(payoff[best(logs)], queues, strict=True)
            ]
            job = best(net)
            if net[job] > 1e-12 and queues[job]:
                queues[job] -= 1
                won = rng.random() < payoff[kind][job]
                worker[2] = [x + step for x, step in zip(logs, evidence[job][won], strict=True)]
                earned += won and t >= warmup
    return earned / periods, decisions
