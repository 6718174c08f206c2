"""Signs that a fit rests on too little, or that the data cannot tell its types apart."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fluidmatch.records.fitting.covariance import CERTAIN, Covariance
from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.search import Mixture
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import some_of

LEAST_EVIDENCE, MANY_WORKERS = 0.5, 5
"""A payoff rests on no data with under this much of a match behind it, or if none of so many
workers who are most likely of its type did its job."""

FEW_WORKERS = 20
"""In a smaller group, a type with a share of 0.1 is missing altogether over 12% of the time."""

FEW_MATCHES = 30
"""A payoff of 0 or 1 is an accident if it rests on fewer matches: one that is 0.1 away
gives the same record over 4% of the time."""


def unsupported(data: Patterns, mixture: Mixture) -> Array:
    """Which payoffs rest on no data: `[type, job]`.

    EM still gives them a value, from the slight chance that some other worker is of that type. A
    match tells about a type's payoff as the square of that chance.
    """
    beliefs = data.beliefs(mixture.point)[0][:, 0]
    likeliest = (beliefs == beliefs.max(axis=0)) * data.workers
    evidence, own = (weights @ data.counts for weights in (beliefs**2 * data.workers, likeliest))
    shunned = (data.by_job(own).sum(axis=2) == 0) & (likeliest.sum(axis=1) >= MANY_WORKERS)[:, None]
    return shunned | (data.by_job(evidence).sum(axis=2) < LEAST_EVIDENCE)


def assumptions(
    mixture: Mixture, guessed: Array, names: list[str], jobs: Sequence[str]
) -> list[str]:
    """A warning for each type with payoffs that rest on no data."""
    return [
        f"No data supports the payoff of {name} at "
        + some_of([f"{jobs[j]} (assumed {payoff[j]:.3g})" for j in np.flatnonzero(which).tolist()])
        + f": no worker who is clearly {name} did that. The value is borrowed from workers who are "
        "probably of other types, and a policy will act on it. Edit it in the market's file, "
        "pool rare jobs with --min-matches, or collect such matches."
        for name, payoff, which in zip(names, mixture.payoff, guessed, strict=True)
        if which.any()
    ]


def accidents(
    data: Patterns, mixture: Mixture, guessed: Array, names: list[str], jobs: Sequence[str]
) -> list[str]:
    """A warning for each type whose payoffs of 0 or 1 rest on few matches."""
    done = (data.beliefs(mixture.point)[0][:, 0] * data.workers) @ data.counts
    matches = data.by_job(done).sum(axis=2)
    won = mixture.chances[:, :, -1]
    what = "a payoff" if data.outcomes == 2 else "an outcome with a chance"
    lucky = (mixture.chances.min(axis=2) <= CERTAIN) & (matches < FEW_MATCHES) & ~guessed
    return [
        f"{name} has {what} of 0 or 1 that may be an accident of few matches, at "
        + some_of(
            [
                f"{jobs[j]} ({won[i, j] * matches[i, j]:.0f} of {matches[i, j]:.0f})"
                if data.outcomes == 2
                else f"{jobs[j]} ({matches[i, j]:.0f} matches)"
                for j in which
            ]
        )
        + ". A policy would treat it as certain. Leave --prior out to shrink such payoffs, or pool "
        "rare jobs with --min-matches."
        for i, name in enumerate(names)
        if (which := np.flatnonzero(lucky[i]).tolist())
    ]


def small_groups(data: Patterns, names: Sequence[str]) -> list[str]:
    """A warning, if some groups have too few workers to show their own shares."""
    sizes = data.by_group(data.workers)
    small = [f"{g} ({n:.0f})" for g, n in zip(names, sizes, strict=False) if n < FEW_WORKERS]
    text = (
        f"Some groups have few workers, so their shares are rough: {some_of(small)}. A policy "
        "would treat a share of 0 as certain. Leave --prior out to shrink them toward everyone's."
    )
    return [text] if small else []


def fit_warnings(
    data: Patterns, mixture: Mixture, spread: Covariance | None, guessed: Array, names: list[str]
) -> list[str]:
    """Warnings for the user, in words."""
    types = len(mixture.mass)
    found = []
    if not mixture.converged:
        found.append(
            "EM stopped at its limit of steps while the likelihood was still rising slowly."
        )
    if types == 1:
        return found
    if spread is None:
        found.append(
            f"The data cannot tell {types} types apart: other estimates fit just as well, so there "
            "are no standard errors. Use fewer types, or more matches per worker."
        )
    else:
        for a, b in combinations(range(types), 2):
            if spread.chance_if_alike(a, b, ~(guessed[a] | guessed[b])) > 0.01:
                found.append(
                    f"The data cannot tell {names[a]} from {names[b]}: their payoffs differ by no "
                    "more than chance allows (Wald test at 1%). Try fewer types."
                )
    sizes = mixture.mass * data.workers.sum()
    found += [
        f"{name} rests on about {size:.1f} workers, so its estimates and errors are unreliable."
        for name, size in zip(names, sizes, strict=True)
        if size < 4.5
    ]
    if mixture.agreeing == 1 < mixture.finalists:
        found.append(
            "Only one start reached the best likelihood. More starts may find a better fit."
        )
    return found
