"""Section 7 and Appendices B and C. The paper's markets are unpublished, so we draw our own."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

import fluidmatch as fm
from paper_repro.claims import Finding, numbers

TABLE_1 = {"ucb": 0.7973, "thompson": 0.8301, "greedy": 0.8355, "deem": 0.9330}


def divergence(p: Any, q: Any) -> Any:
    return p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))


def jobs_to_distinguish() -> Finding:
    kl = divergence(0.5, 0.6)
    return Finding(
        "Appendix B.1: telling 0.5 from 0.6 at N = 30",
        "KL 0.0204; about 166 jobs",
        f"KL {kl:.4f}; {math.log(30) / kl:.1f} jobs",
        "log N / KL",
        round(kl, 4) == 0.0204 and abs(math.log(30) / kl - 166) < 1,
    )


def indistinguishable_pairs() -> Finding:
    payoffs = np.array([market.payoff for market in fm.random_markets(350)])
    alike = (divergence(payoffs[:, :, None], payoffs[:, None]) < 3 * math.log(30) / 30).all(axis=3)
    alike &= ~np.eye(3, dtype=bool)
    counts = [int(x.any(axis=(1, 2)).sum()) for x in (alike, alike & alike.transpose(0, 2, 1))]
    error = math.sqrt(2 * 350 / 4)  # Of the difference between two independent counts.
    close = [abs(count - 181) < 2 * error for count in counts]
    return Finding(
        "Section 7.2: markets with a practically indistinguishable pair",
        "181 of 350",
        f"{counts[0]} with KL in either direction, {counts[1]} in both; the paper does not say "
        "which",
        f"our 350 markets; two such counts differ with standard error {error:.0f}",
        any(close),
        all(close),
    )


def greedy_without_capacities() -> Finding:
    def regrets(payoff: list[list[float]]) -> list[float]:
        market = fm.Market(payoff, mass=[0.5, 0.5], capacity=[2, 2])
        return [fm.evaluate(market, fm.Greedy(market), n).lifetime_regret for n in (50, 100, 200)]

    distinct, tied = regrets([[0.7, 0.9], [0.4, 0.1]]), regrets([[0.8, 0.9], [0.8, 0.1]])
    return Finding(
        "Appendix C: with no capacities and distinct payoffs, Greedy's regret is O(1/N)",
        "N × regret is bounded",
        f"{numbers(distinct, 5)} at N = 50, 100, 200; with two payoffs equal, {numbers(tied)}",
        "exact, for the payoffs [[0.7, 0.9], [0.4, 0.1]] and for those of `difficult-pair`",
        distinct[2] - distinct[1] < (distinct[1] - distinct[0]) / 2,
    )


@cache
def experiment() -> Any:
    return fm.sweep(350, policies=TABLE_1)


def table_1() -> Finding:
    means, errors = np.array([experiment().mean(policy) for policy in TABLE_1]).T
    close = np.abs(means - list(TABLE_1.values())) < 3 * math.sqrt(2) * errors
    return Finding(
        "Table 1: mean payoff over V* for UCB, Thompson, Greedy and DEEM",
        numbers(TABLE_1.values(), 4),
        f"{numbers(means)}, with standard errors at most {errors.max():.3f}",
        "350 markets, ρ = 1, τ = 30, B = 100; other readings are in docs/benchmarks.md",
        bool(close.all()),
    )


def table_1_with_prices_for_deem_alone() -> Finding:
    def ratios(name: str) -> Any:
        blind = fm.QueuePolicy(name, may_idle=False)
        runs = enumerate(fm.random_markets(350))
        return [fm.simulate(m, blind, 30, prices=[0, 0, 0], seed=seed).ratio for seed, m in runs]

    found = np.array([*map(ratios, list(TABLE_1)[:3]), experiment().ratios("deem")])
    means, errors = found.mean(axis=1), found.std(axis=1, ddof=1) / math.sqrt(350)
    steps = np.diff(found, axis=0)
    least = (steps.mean(axis=1) / steps.std(axis=1, ddof=1)).min() * math.sqrt(350)
    return Finding(
        "Table 1's ranking, if only DEEM sees prices",
        f"{numbers(TABLE_1.values(), 4)}; but Appendix C gives all four the queue prices",
        f"{numbers(means)}, with standard errors at most {errors.max():.3f}; the least step up is "
        f"{least:.1f} of its standard errors",
        "the same markets; the other three take any job that is there, against the paper's text",
        least > 0,
        strictly=False,
    )


def figure_3() -> Finding:
    deem, baselines = experiment().ratios("deem"), ["ucb", "thompson", "greedy"]
    ahead = [(deem > experiment().ratios(policy)).mean() for policy in baselines]
    return Finding(
        "Fig. 3: DEEM substantially outperforms the other three",
        "ahead of UCB, Thompson and Greedy",
        "ahead in " + ", ".join(f"{share:.0%}" for share in ahead) + " of markets",
        "the same runs; see figures/fig-3.png",
        min(ahead) > 0.5,
    )


CHECKS = [jobs_to_distinguish, indistinguishable_pairs, greedy_without_capacities]
SLOW_CHECKS = [table_1, table_1_with_prices_for_deem_alone, figure_3]
