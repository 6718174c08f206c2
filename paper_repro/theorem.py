"""Theorem 5.1 and the results in Appendix A behind it."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

import fluidmatch as fm
from paper_repro.claims import Finding, numbers

FIG_1, PAIR, SCARCE = map(fm.load_market, ("expert-novice", "difficult-pair", "scarce"))

SWING = 9
"""On `difficult-pair` the regret swings about C log N each time that N grows so many times. So
slopes are taken over whole periods."""


@cache
def deem(market: fm.Market, lifetime: int) -> Any:
    return fm.evaluate(market, fm.Deem(market, lifetime), lifetime, samples=200_000)


def slope(regrets: list[float], first: float, last: float) -> float:
    return (regrets[-1] - regrets[0]) / math.log(last / first)


def near_constant(value: float, within: float = 0.05) -> bool:
    return abs(value / fm.learning_goals(PAIR).constant - 1) < within


def lower_bound() -> Finding:
    constant, short = fm.learning_goals(PAIR).constant, fm.solve(PAIR, 30).lifetime_regret
    lows = [fm.solve(PAIR, n, tolerance=1e-3).lifetime_regret_between[0] for n in (1e3, 1e6, 1e9)]
    ratios = np.array(lows) / (constant * np.log([1e3, 1e6, 1e9]))
    return Finding(
        "Theorem 5.1 (1): any policy's regret is at least C log N / N",
        "ratio at least 1 + o(1)",
        f"ratio at least {numbers(ratios)} at N = 1e3, 1e6, 1e9; at N = 30, N × regret is "
        f"{short:.3f} and C log N is {constant * math.log(30):.3f}, so it is only an asymptote",
        "proven brackets on `difficult-pair`",
        ratios[-1] > 0.95,
        short >= constant * math.log(30),
    )


def upper_bound() -> Finding:
    regrets = [deem(PAIR, 10**k).lifetime_regret for k in (3, 6, 9, 12)]
    excess = np.array(regrets) - fm.learning_goals(PAIR).constant * np.log(
        10.0 ** np.arange(3, 13, 3)
    )
    infeasible = [n for n in (10, 30, 100) if not deem(SCARCE, n).feasible]
    return Finding(
        "Theorem 5.1 (2): DEEM is feasible for each N, with regret C log N / N",
        "N × regret - C log N = o(log N)",
        f"{numbers(excess)} at N = 1e3, 1e6, 1e9, 1e12; on `scarce` DEEM is infeasible at N = "
        f"{numbers(infeasible) or 'none'}",
        "DEEM's exact steady state on `difficult-pair`",
        near_constant(slope(regrets, 1e3, 1e12)),
        not infeasible,
    )


def log_log_case() -> Finding:
    lifetimes = [10**k for k in (2, 4, 6, 9, 12)]
    ratios = [deem(FIG_1, n).lifetime_regret / math.log(math.log(n)) for n in lifetimes]
    return Finding(
        "Theorem 5.1 with C = 0: DEEM's regret is O(log log N / N)",
        "N × regret / log log N is bounded",
        f"{numbers(ratios)} at N = 1e2, 1e4, 1e6, 1e9, 1e12",
        "DEEM's exact steady state on Fig. 1",
        max(ratios[1:]) <= ratios[0],
    )


def footnote_13() -> Finding:
    lifetimes = [10**k for k in (3, 6, 9)]
    least = [fm.solve(FIG_1, n).lifetime_regret_between[0] for n in lifetimes]
    slower = [
        fm.evaluate(FIG_1, fm.Deem(FIG_1, n, guess_threshold=3 * math.log(math.log(n))), n)
        for n in lifetimes
    ]
    regrets = [result.lifetime_regret for result in slower]
    usual = [deem(FIG_1, n).lifetime_regret for n in lifetimes]
    return Finding(
        "Footnote 13: with C = 0, another guessing threshold gives a regret of O(f_N / N)",
        "for any f_N = o(1), which we read as ω(1)",
        f"as written it is false, since any policy's N × regret is at least {numbers(least)} at N "
        f"= 1e3, 1e6, 1e9; a threshold of 3 log log N gives DEEM {numbers(regrets)}, in place "
        f"of {numbers(usual)}",
        "proven brackets, and DEEM's exact steady state, on Fig. 1",
        all(result.feasible for result in slower) and regrets[-1] < usual[-1],
        least[-1] < least[0] / 2,
    )


def footnote_6() -> Finding:
    means, constant = (1000, 1000 * SWING**3), fm.learning_goals(PAIR).constant
    slopes = {}
    for kind in ("fixed", "poisson", "geometric"):
        lives = [getattr(fm.Lifetime, kind)(mean) for mean in means]
        first, last = (
            fm.solve(PAIR, life, tolerance=0.005).lifetime_regret_between for life in lives
        )
        slopes[kind] = slope([first[1], last[0]], *means), slope([first[0], last[1]], *means)
    return Finding(
        "Footnote 6: the results extend to random lifetimes",
        f"N × regret has the slope C = {constant:.4f} in log N",
        "; ".join(f"{kind} between {numbers(ends, 4)}" for kind, ends in slopes.items()),
        "proven brackets on `difficult-pair`, at mean lives of 1,000 and 9³ times that",
        all(near_constant(end, 0.02) for ends in slopes.values() for end in ends),
    )


def proposition_a1() -> Finding:
    best = fm.solve_known_types(PAIR).value
    ends = 1000, 1000 * SWING**6
    bounds = [n * (best - fm.lagrangian_bound(PAIR, n, tolerance=1e-3)) for n in ends]
    relaxes = all(fm.lagrangian_value(SCARCE, n) >= fm.solve(SCARCE, n).value for n in (1, 5, 30))
    return Finding(
        "Proposition A.1: (20) bounds W^N, and loses C log N / N",
        f"slope C = {fm.learning_goals(PAIR).constant:.4f}",
        f"slope {slope(bounds, *ends):.4f} from N = 1,000 to 9⁶ times that",
        "proven bounds on (20) for `difficult-pair`; (20) beside W^N on `scarce`",
        relaxes and near_constant(slope(bounds, *ends), 0.005),
    )


def proposition_a2() -> Finding:
    market = fm.load_market("priced")
    constant, lifetimes = fm.learning_goals(market).constant, [10**k for k in (3, 6, 9, 12)]
    results = [deem(market, n) for n in lifetimes]
    excess = [r.priced_lifetime_regret - constant * math.log(r.lifetime) for r in results]
    ratios = np.array(excess) / np.log(np.log(np.array(lifetimes, dtype=float)))
    return Finding(
        "Proposition A.2: in (20), DEEM loses C log N / N and lower-order terms",
        "(N × regret - C log N) / log log N is bounded",
        f"{numbers(ratios)} at N = 1e3, 1e6, 1e9, 1e12",
        f"sampled on `priced`; standard errors of N × regret at most "
        f"{max(r.standard_error for r in results):.3f}",
        ratios[1:].max() <= ratios[0],
    )


def proposition_a5() -> Finding:
    policies = [fm.Deem(FIG_1, 10**k) for k in (2, 6, 12)]
    x = fm.solve_known_types(FIG_1).routing
    distances = [np.abs(policy.exploitation - x).max() for policy in policies]
    valid = []
    for policy in [*policies, fm.Deem(SCARCE, 100)]:
        market, full = policy.market, fm.solve_known_types(policy.market).full
        slack = market.capacity - market.demand(deem(market, policy.lifetime).routing)
        stray = policy.exploitation[~fm.learning_goals(market).best_jobs].any()
        valid.append(not stray and np.allclose(slack[full], 0) and (slack[~full] > 0).all())
    return Finding(
        "Proposition A.5: for large N, a y* on J(i) fills the full jobs exactly",
        "y* - x* = o(1), as harmless mislabels have chance O(1 / log N)",
        f"largest entry {numbers(distances, 2)} at N = 1e2, 1e6, 1e12",
        "y* along Lemma A.6's paths on Fig. 1, and on `scarce` at N = 100; exact",
        all(valid) and max(np.array(distances) * np.log([1e2, 1e6, 1e12])) < 1,
    )


def proposition_a7() -> Finding:
    results = [deem(market, 10**6) for market in (FIG_1, SCARCE)]
    differences = [abs(r.lifetime_regret - r.priced_lifetime_regret) for r in results]
    ratios = [deem(PAIR, 10**k).lifetime_regret / math.log(10**k) for k in (3, 6, 9, 12)]
    constant = fm.learning_goals(PAIR).constant
    return Finding(
        "Proposition A.7: with y*, DEEM earns its value in (20)",
        f"N × regret / log N tends to at most C = {constant:.3f}",
        f"the two differ by at most {numbers([max(differences)])}; ratio {numbers(ratios)} at N = "
        "1e3, 1e6, 1e9, 1e12",
        "Fig. 1 and `scarce` at N = 1e6; the ratio on `difficult-pair`, exact",
        max(differences) < 1e-6 and ratios == sorted(ratios)[::-1] and ratios[-1] < 1.1 * constant,
    )


def lemma_a3() -> Finding:
    class Test(fm.CountPolicy):
        """Hard jobs until the likelihood ratio for an expert reaches the threshold, then easy."""

        threshold = 1.0

        def decide(self, counts: np.ndarray) -> np.ndarray:
            evidence = counts[:, 2] * math.log(0.8 / 0.1) + counts[:, 3] * math.log(0.2 / 0.9)
            return np.eye(3)[(evidence < math.log(self.threshold)).astype(int)]

    test, errors, times = Test(FIG_1), [], []
    kl = 0.8 * math.log(0.8 / 0.1) + 0.2 * math.log(0.2 / 0.9)
    for test.threshold in (1e1, 1e3, 1e6):
        # One more period of life adds one easy job exactly for those who have passed the test.
        before, after = (n * fm.evaluate(FIG_1, test, n).routing for n in (100, 101))
        errors.append((after - before)[1, 0] * test.threshold)
        times.append(after[0, 1] * kl / math.log(test.threshold))
    return Finding(
        "Lemma A.3: a likelihood ratio of f errs at most 1/f of the time, and takes log f / KL",
        "f × error at most 1; time × KL / log f tends to at most 1",
        f"f × error {numbers(errors)}; time ratio {numbers(times)} at f = 1e1, 1e3, 1e6",
        "a sequential test on Fig. 1, exact on the lattice",
        0 < min(errors) <= max(errors) <= 1 and times[-1] < min(times[0], 1.15),
    )


CHECKS = [
    lower_bound,
    upper_bound,
    log_log_case,
    footnote_13,
    footnote_6,
    proposition_a1,
    proposition_a2,
    lemma_a3,
    proposition_a5,
    proposition_a7,
]
