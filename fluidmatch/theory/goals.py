"""Learning goals and the constant C: Definitions 4.1 and 5.2, equations (16) and (19)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from fluidmatch.model.groups import same_group
from fluidmatch.model.lifetime import Life, refuse_quits
from fluidmatch.model.market import Market, check_market, closed_jobs, open_chances
from fluidmatch.support.arrays import TIE, Array, frozen, shares
from fluidmatch.support.text import Summary, listed, number, table
from fluidmatch.theory.known_types import payoff_gaps, solve_known_types
from fluidmatch.theory.linear import SolverFailedError, cheapest
from fluidmatch.theory.optimal_prices import central_prices, dearest_prices

NEAR_CERTAINTY = 1e-6
"""For α(i) alone, an infinite KL is measured with the other type's chances this far from 0 or 1."""

COMMON = 0.01
"""Where some outcome besides the likeliest has this chance, chances tie at the usual tolerance."""

USELESS = 1e10
"""No optimum uses a job that costs this many times as much, so higher costs are cut to it."""


@dataclass(frozen=True, eq=False, repr=False)
class LearningGoals(Summary):
    """Who must be told apart from whom, and at what cost.

    In a balanced market the optimal prices are a range. The difficult pairs are then those inside
    it, and C is the greatest over it, which is a lower bound on the regret's slope in log N. The
    rest are for p*. A type that never arrives is in no difficult pair.

    Attributes
    ----------
    utility
        U(i), the best price-adjusted payoff of each type.
    best_jobs
        J(i) as a mask, with a row per type and idle last.
    strong
        Str(i) as a mask: `strong[i, k]` if i must be strongly distinguished from k.
    difficult_pairs
        The ordered pairs of Definition 5.2, by name.
    alpha
        α(i), with idle last. A row is 0 where Str(i) is empty.
    type_constants
        C(i).
    constant
        C.
    constant_prices
        The optimal prices that give C.
    is_lower_bound
        Whether the optimal prices are a range.
    """

    market: Market
    utility: Array
    best_jobs: Array
    strong: Array
    difficult_pairs: tuple[tuple[str, str], ...]
    alpha: Array
    type_constants: Array
    constant: float
    constant_prices: Array
    is_lower_bound: bool

    def __str__(self) -> str:
        actions, workers = np.array(self.market.actions), np.array(self.market.workers)
        rows = [
            [
                name,
                round(float(self.utility[i]), 12),
                listed(actions[self.best_jobs[i]]),
                listed(workers[self.strong[i]]),
                listed(f"{a} {p:.3g}" for a, p in zip(actions, self.alpha[i], strict=True) if p),
                self.type_constants[i],
            ]
            for i, name in enumerate(workers)
        ]
        header = ["worker", "U(i)", "best jobs J(i)", "tell apart from", "confirm on", "C(i)"]
        kind = "exact; the greatest over the optimal prices" if self.is_lower_bound else "exact"
        return f"Learning goals: C = {number(self.constant, 10)} ({kind})\n" + table(header, rows)


def divergence(chances: Array, margin: float = 0.0) -> Array:
    """KL(i, k | j) at [i, k, j], between the distributions `chances[type, job]`: footnote 11.

    A positive margin makes infinite entries finite.
    """
    tie = chance_tie(chances)
    return np.array([_divergence_from(own, chances, margin, tie) for own in chances])


def rival_divergence(market: Market, margin: float = 0.0) -> Array:
    """The same where it can matter: between types of one group, at open jobs that they may do."""
    matters = same_group(market)[:, :, None] & market.allowed
    return np.where(matters, divergence(open_chances(market), margin), 0.0)


def lookalikes(market: Market) -> Array:
    """The pairs of types that neither their groups nor any outcome can tell apart."""
    return np.argwhere(np.triu(same_group(market) & ~rival_divergence(market).any(axis=2), k=1))


def chance_tie(chances: Array) -> float:
    """Chances that differ by no more than this tie. It is less where every surprise is rare."""
    surprise = np.sort(chances, axis=2)[:, :, :-1].sum(axis=2).max()
    return TIE * min(float(surprise) / COMMON, 1.0) or TIE


def _divergence_from(own: Array, other: Array, margin: float, tie: float) -> Array:
    change = other - own
    distance = np.abs(change).sum(axis=2) / 2
    kl = scipy.special.rel_entr(own, other).sum(axis=2)
    if margin:
        capped = scipy.special.rel_entr(own, other.clip(margin, 1 - margin)).sum(axis=2)
        kl = np.where(np.isinf(kl), np.maximum(capped, distance), kl)
    # In a near tie the terms cancel to rounding noise, so sum the series of x - log(1 + x).
    close = ((np.abs(change) < 1e-4 * own) | (change == 0)).all(axis=2)
    x = np.divide(change, own, out=np.zeros(change.shape), where=close[:, :, None] & (own > 0))
    series = (own * x**2 * (1 / 2 - x / 3 + x**2 / 4)).sum(axis=2)
    by_pinsker = np.maximum(kl, 2 * distance**2)
    return np.where(distance <= tie, 0.0, np.where(close, series, by_pinsker))


def learning_goals(market: Market, lifetime: Life | None = None) -> LearningGoals:
    """Who must be told apart from whom at the prices p*, and the constant C of Theorem 5.1.

    Parameters
    ----------
    market
        The market. If it is graded, KL is that of the outcomes' distributions.
    lifetime
        No goal depends on it, but with quits there are none, and that is an error.

    Returns
    -------
    LearningGoals
        U(i), J(i), Str(i), α(i), C(i) and C.

    Examples
    --------
    >>> import fluidmatch as fm
    >>> fm.learning_goals(fm.load_market("difficult-pair")).difficult_pairs
    (('novice', 'expert'),)
    """
    check_market(market)
    refuse_quits(lifetime, "The constant C")
    return _goals(market)


@lru_cache(maxsize=64)
def _goals(market: Market) -> LearningGoals:
    known = solve_known_types(market)
    kl, finite_kl = rival_divergence(market), rival_divergence(market, NEAR_CERTAINTY)
    gaps = _gaps(market, known.prices)
    best = gaps == 0
    strong = pairs_to_tell_apart(best, kl)[0]
    alpha = np.zeros(best.shape)
    for i in np.flatnonzero(strong.any(axis=1)):
        alpha[i, :-1] = shares(_cheapest_evidence(gaps[i, :-1], finite_kl[i, strong[i]]))
    # On the border of the prices' range the best jobs only grow, which leaves fewer pairs.
    central = central_prices(known)
    prices, is_range = (known.prices, False) if central is None else (central, True)
    arrives = market.mass > 0
    difficult = pairs_to_tell_apart(_gaps(market, prices) == 0, kl)[1] & np.outer(arrives, arrives)
    # An infinite KL settles its pair with vanishingly few jobs, so in the limit it is free.
    costly = difficult & np.isfinite(kl).all(axis=2)
    if is_range and costly.any():
        prices = dearest_prices(known, kl, costly)
    constants = _type_constants(_gaps(market, prices)[:, :-1], kl, costly)
    return LearningGoals(
        market,
        utility=frozen(market.adjusted_payoff(known.prices).max(axis=1)),
        best_jobs=frozen(best),
        strong=frozen(strong),
        difficult_pairs=tuple(
            (market.workers[i], market.workers[k]) for i, k in np.argwhere(difficult)
        ),
        alpha=frozen(alpha),
        type_constants=frozen(constants),
        constant=float(market.mass @ constants),
        constant_prices=frozen(prices),
        is_lower_bound=is_range,
    )


def _gaps(market: Market, prices: Array) -> Array:
    """What each action loses, which is 0 on J(i). A closed job is never among the best."""
    unit = solve_known_types(market).unit
    surcharge = 2 * (unit + np.maximum(market.earnings.max(axis=0), 0.0)) * closed_jobs(market)
    gaps = payoff_gaps(market, prices + surcharge)
    return np.where(gaps <= TIE * unit, 0.0, gaps)


def pairs_to_tell_apart(best: Array, kl: Array) -> tuple[Array, Array]:
    """Str(i) and the difficult pairs, as masks `[i, k]`, given the best jobs J(i) as a mask."""
    strong = np.asarray((best[:, None] & ~best[None]).any(axis=2) & kl.any(axis=2))
    alike = ~((kl > 0) & best[:, None, :-1]).any(axis=2)
    return strong, strong & alike & ~(best[:, None] & best[None]).any(axis=2)


def _type_constants(gaps: Array, kl: Array, costly: Array) -> Array:
    """C(i), by (16), given what each type loses at each job."""
    constants = np.zeros(len(gaps))
    for i in np.flatnonzero(costly.any(axis=1)):
        constants[i] = gaps[i] @ _cheapest_evidence(gaps[i], kl[i, costly[i]])
    return constants


def _cheapest_evidence(gaps: Array, kl: Array) -> Array:
    """Footnote 12's LP: the jobs, per unit of log N, that rule out each row of `kl` at least
    regret. Among ties it takes the fewest jobs, which is the largest denominator in (16)."""
    # A KL can be 1e-12, so scale each row and then each column to a largest entry of 1.
    need = 1 / kl.max(axis=1)
    useful = kl.any(axis=0)
    rates = kl[:, useful] * need[:, None]
    unit = 1 / rates.max(axis=0)
    rates = rates * unit
    needs = np.maximum(need / need.max(), 1e-9)
    regret = _scaled_costs(gaps[useful] * unit, rates, needs)
    least = cheapest(regret, rates, needs)
    usable = np.where((least > 0) | (gaps[useful] == 0), rates, 0.0)
    length = _scaled_costs(unit, usable, needs)
    with suppress(SolverFailedError):  # This only breaks ties, so the first answer can stand.
        least = cheapest(length, np.vstack([rates, -regret]), np.append(needs, -regret @ least))
    jobs = np.zeros(len(gaps))
    jobs[useful] = np.where(least > 1e-13, least, 0.0) * unit * need.max()
    return jobs


def _scaled_costs(costs: Array, rates: Array, needs: Array) -> Array:
    """Costs in units of meeting each need alone on its best job, which is near the optimum.

    Near ties spread them over 30 orders of magnitude, and HiGHS refuses an entry over 1e15.
    """
    each = np.divide(costs, rates, out=np.full(rates.shape, np.inf), where=rates > 0).min(axis=1)
    total = needs @ np.where(np.isfinite(each), each, 0.0)
    return np.minimum(costs / total, USELESS) if total > 0 else 1.0 * (costs > 0)
