"""A fitted market, with the terms that the user stated for the matcher's own.

A log shows who succeeds at what. It does not show capacities, money or eligibility, so a fit only
assumes those unless it is told them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fluidmatch.matcher.changes import grade_places
from fluidmatch.model.groups import group_names, group_numbers, group_priors
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array


def with_stated_terms(new: Market, old: Market) -> Market:
    """The new market as it is, unless it is a fit. That gets the old one's size, groups, jobs and
    terms, wherever it was not given its own."""
    if not new.origin.measured:
        return new
    places = {job.casefold(): j for j, job in enumerate(new.jobs)}
    unseen = [job for job in old.jobs if job.casefold() not in places]
    places |= {job.casefold(): len(new.jobs) + k for k, job in enumerate(unseen)}
    kept = [places[job.casefold()] for job in old.jobs]
    jobs = [*new.jobs, *unseen]
    rows, mass, groups = _types_in_groups(new, old)
    is_sized = not new.origin.assumes_capacity or new.origin.was_replaced("mass")
    scale = 1.0 if is_sized else old.total_mass / new.total_mass

    def by_job(name: str, is_stated: Any, factor: float = 1.0) -> Array:
        """The old numbers, and the fit's for a job that is new or where it was told them."""
        own = getattr(new, name) * factor
        numbers = np.append(own, np.zeros(len(unseen)))
        numbers[kept] = getattr(old, name)
        if name == "capacity":
            numbers[kept] *= scale * new.total_mass / old.total_mass
        if is_stated:
            numbers[: len(own)] = own
        return numbers

    # A job that the log lacks keeps the chances that a stranger of each group had at it.
    chances = np.zeros((len(rows), len(jobs), len(new.values)))
    usual = np.tensordot(_old_priors(old, groups or [""] * len(rows)), old.chances, axes=1)
    chances[np.ix_(range(len(rows)), kept, grade_places(old, new))] = usual
    chances[:, : len(new.jobs)] = new.chances[rows]
    names = [new.workers[row] for row in rows]
    if len(set(names)) < len(names):
        names = [
            f"{group}: {name.rpartition(': ')[2]}"
            for group, name in zip(groups, names, strict=True)
        ]
    eligible = {g: [jobs[places[job.casefold()]] for job in own] for g, own in old.eligible.items()}
    return Market.graded(
        chances,
        new.values,
        scale * mass,
        by_job("capacity", not new.origin.assumes_capacity, scale),
        names,
        jobs,
        job_values=by_job(
            "job_values", (new.job_values != 1).any() or new.origin.was_replaced("job_values")
        ),
        job_costs=by_job("job_costs", new.job_costs.any() or new.origin.was_replaced("job_costs")),
        groups=groups,
        eligible=new.eligible if new.origin.was_replaced("eligible") else eligible,
    ).replaced(origin=new.origin)


def _types_in_groups(new: Market, old: Market) -> tuple[list[int], Array, list[str]]:
    """Each type's row in the fit, its mass and its group.

    A group that the fit lacks gets a copy of each fitted type, and its old share of the workers.
    """
    lacking = [group for group in group_names(old) if group not in new.groups]
    if not lacking:
        return list(range(len(new.mass))), new.mass, list(new.groups)
    old_shares = dict(
        zip(group_names(old), np.bincount(group_numbers(old), old.prior), strict=True)
    )
    everyone = new.mass.reshape(max(len(group_names(new)), 1), -1).sum(axis=0)
    own = list(range(len(new.groups)))
    rest = 1 - sum(old_shares[group] for group in lacking)
    masses = [max(rest, 0.0) * new.mass[own], *(old_shares[group] * everyone for group in lacking)]
    groups = [*new.groups, *(group for group in lacking for _ in everyone)]
    return own + list(range(len(everyone))) * len(lacking), np.concatenate(masses), groups


def _old_priors(old: Market, groups: list[str]) -> Array:
    """`[new type, old type]`: the old belief about a stranger of each one's group."""
    priors = dict(zip(group_names(old), group_priors(old), strict=False))
    return np.array([priors.get(group, old.prior) for group in groups])
