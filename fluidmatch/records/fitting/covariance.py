"""Standard errors of a fitted mixture, from the observed information (Louis, 1982).

A type's parameters are its share of each group, and at each job the chances of all the outcomes but
the likeliest, which has the rest. One that is 0 or 1, or that rests on no data, is held fixed.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from fluidmatch.records.fitting.em import Patterns
from fluidmatch.records.fitting.search import Mixture
from fluidmatch.support.arrays import Array

CERTAIN = 1e-5
"""A chance this close to 0 or 1 counts as that."""

MAX_PARAMETERS = 6000
"""The information is a dense matrix, so past this there are no standard errors."""


class Covariance:
    """The estimates' covariance. `moves[type]` is each parameter's effect on `[job, outcome]`."""

    def __init__(self, mixture: Mixture, matrix: Array, moves: list[sparse.csr_array]) -> None:
        self._mixture = mixture
        self._moves = moves
        types = len(moves)
        blocks = matrix.reshape(types, -1, types, len(matrix) // types)
        groups = len(mixture.sizes)
        self._of_shares = np.einsum("igih->igh", blocks[:, :groups, :, :groups])
        self._blocks = blocks[:, groups:, :, groups:]

    def mass_error(self) -> Array:
        """`[type]`, with the groups' sizes as given."""
        sizes = self._mixture.sizes
        return _root(self._of_shares @ sizes @ sizes)

    def shares_error(self) -> Array:
        """`[group, type]`."""
        return _root(np.einsum("igg->gi", self._of_shares))

    def error_of(self, weights: Array) -> Array:
        """`[type, job]`: that of the chances' sum with `weights[outcome]`, such as the payoff."""
        jobs = self._mixture.chances.shape[1]
        summing = sparse.kron(sparse.eye_array(jobs), weights[None], format="csr")
        maps = [(summing @ move).toarray() for move in self._moves]
        return _root(
            np.array([((m @ self._blocks[i, :, i]) * m).sum(axis=1) for i, m in enumerate(maps)])
        )

    def chance_if_alike(self, a: int, b: int, jobs: Array) -> float:
        """Wald's test: the chance that two equal types would differ so much at some jobs."""
        chances = self._mixture.chances
        compared = np.flatnonzero(
            np.arange(chances[0].size) % chances.shape[2] < chances.shape[2] - 1
        )
        difference = ((chances[a] - chances[b]) * jobs[:, None]).ravel()[compared]
        signed = {a: self._moves[a][compared], b: -self._moves[b][compared]}
        variance = sum(
            signed[i] @ self._blocks[i, :, k] @ signed[k].T for i in signed for k in signed
        )
        wald = difference @ np.linalg.solve(variance + 1e-8 * np.eye(len(compared)), difference)
        return float(chdtrc(len(compared), wald))


def covariance(
    data: Patterns, mixture: Mixture, guessed: Array, prior: float = 0.0
) -> Covariance | None:
    """A fit's covariance, or None if it is singular or too large. `prior` shrank the shares."""
    types, jobs, outcomes = mixture.chances.shape
    width = data.groups + jobs * (outcomes - 1)
    if types * width > MAX_PARAMETERS:
        return None
    moves = [_moves(chances) for chances in mixture.chances]
    information = _information(data, mixture, moves).reshape(types * width, -1)
    if data.groups > 1:
        credit = np.zeros((types, width))
        credit[:, : data.groups] = (prior * mixture.mass / mixture.shares**2).T
        information += np.diag(credit.ravel())

    # The free directions: each inner chance, and each share against its group's first.
    inner = (mixture.chances > CERTAIN) & ~guessed[:, :, None]
    movable = [move.maximum(0).T @ own.ravel() > 0 for move, own in zip(moves, inner, strict=True)]
    present = (mixture.shares > CERTAIN) & (mixture.sizes[:, None] > 0)
    first = present.argmax(axis=1)
    free = np.column_stack([(present & (np.arange(types) != first[:, None])).T, movable]).ravel()
    basis = np.eye(types * width)
    for group, reference in enumerate(first):
        basis[reference * width + group, group::width] = -1.0
    basis = basis[:, free]
    reduced = basis.T @ information @ basis
    if not len(reduced):
        return Covariance(mixture, np.zeros(information.shape), moves)
    if not (np.diag(reduced) > 1e-6).all():
        return None
    scale = np.outer(*[np.diag(reduced) ** -0.5] * 2)
    if np.linalg.eigvalsh(reduced * scale)[0] < 1e-5:
        return None
    return Covariance(mixture, basis @ (np.linalg.inv(reduced * scale) * scale) @ basis.T, moves)


def _moves(chances: Array) -> sparse.csr_array:
    """`[(job, outcome), parameter]`: +1 at its own outcome, and -1 at its job's likeliest."""
    jobs, outcomes = chances.shape
    likeliest = np.arange(jobs) * outcomes + chances.argmax(axis=1)
    own = np.setdiff1d(np.arange(chances.size), likeliest)
    units = sparse.eye_array(chances.size, format="csc")
    return sparse.csr_array(units[:, own] - units[:, likeliest.repeat(outcomes - 1)])


def _information(data: Patterns, mixture: Mixture, moves: list[sparse.csr_array]) -> Array:
    """The information with types known, less the posterior variance of the score."""
    groups, types = mixture.shares.shape
    shares = mixture.shares.T
    chances = mixture.chances.clip(min=1e-13).reshape(types, -1)
    width = groups + moves[0].shape[1]
    beliefs = data.beliefs(mixture.point)[0][:, 0]
    information = np.zeros((types, width, types, width))
    for i, move in enumerate(moves):
        weight = data.workers * beliefs[i]
        tallies = data.by_job(weight @ data.counts + data.imagined).ravel()
        information[i, :groups, i, :groups] = np.diag(data.by_group(weight) / shares[i] ** 2)
        information[i, groups:, i, groups:] = (
            move.T @ sparse.diags_array(tallies / chances[i] ** 2) @ move
        ).toarray()
    step = 2_000_000 // (types * width) + 1
    for start in range(0, len(data.workers), step):
        part = slice(start, start + step)
        workers = data.workers[part]
        counts = data.by_job(data.rows(part)).reshape(len(workers), -1)
        mean = []
        for i, move in enumerate(moves):
            score = np.column_stack(
                [np.eye(groups)[data.owners[part]] / shares[i], (counts / chances[i]) @ move]
            )
            information[i, :, i] -= score.T @ ((workers * beliefs[i, part])[:, None] * score)
            mean.append(beliefs[i, part, None] * score)
        scores = np.hstack(mean)
        information += (scores.T @ (workers[:, None] * scores)).reshape(information.shape)
    return information


def _root(variances: Array) -> Array:
    return np.sqrt(np.where(variances > 0, variances, np.nan))
