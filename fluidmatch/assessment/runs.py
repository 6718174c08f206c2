"""Lives made from workers' records, on which any policy can be run and scored.

A worker's record at each job is split at random. A policy may see one part, in a random order. Her
payoff at the job is scored by the other, so luck cannot look like a type.

Records are short, and some jobs were never tried. So each run also draws a type from her posterior
given the part that is seen. That type supplies the outcomes once her own run out. Her score is that
type's payoff, plus the surprise in the scoring part. This is a doubly robust estimate. It is right
if the fit is. It is also right if the fit is wrong and the records are long, since the drawn type
then adds only noise. A job that she never did has no surprise, and is scored by the fit alone.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fluidmatch.dynamics.policy import CountPolicy, posterior
from fluidmatch.model.groups import group_priors, groups_of
from fluidmatch.model.market import Market
from fluidmatch.optimal.graphs.graph import Graph
from fluidmatch.optimal.policy.mixture import MixturePolicy
from fluidmatch.optimal.problem import Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import kernel
from fluidmatch.support.counts import as_rows, chances_above
from fluidmatch.support.randomness import draw, new_stream, outcome_drawn

MOST_AGES, TAIL = 300, 1e-3
"""After so many periods, or for this last share of a random life, a worker keeps her action."""

MOST_DRAWN = 10**8
"""numpy's hypergeometric draws take no larger counts."""


class Runs(NamedTuple):
    """Every policy meets the same ones, so that differences between policies are less noisy."""

    groups: Array  # [run]
    kinds: Array  # [run]: the type that was drawn
    outcomes: Array  # [run, job, try]
    own: Array  # [run, job]: how many of those are from her record
    done: Array  # [run, job]: the matches in her whole record
    means: Array  # [run, job]: what a stranger of her group earns
    payoff: Array  # [run, job]: her score
    borrowed: Array  # [run, job]: the part of it that comes of the type being drawn
    lifelong: Array  # [run, job]: the share of a mean life that she would last on it
    stays: Array  # [age]
    staying: Array  # [action, outcome]
    last_spans: Array  # [type, action]: the periods that the last age stands for


class Lives(NamedTuple):
    """What a policy did in each run, over a whole life."""

    periods: Array  # [run, job]
    unseen: Array  # [run]: the matches past the end of her record
    earned: Array  # [run]: what the outcomes themselves paid


def ages_of(problem: Problem) -> int:
    """How many a run has."""
    return min(problem.life.horizon(TAIL), MOST_AGES)


def beliefs_of(market: Market, records: Array, groups: Array) -> Array:
    """`[run, type]`, from `records[run, job, outcome]` and each run's group."""
    beliefs = np.zeros((len(records), len(market.workers)))
    for number, group in enumerate(groups_of(market)):
        beliefs[groups == number] = posterior(market, as_rows(records[groups == number]), group)
    return beliefs


def runs_of(
    market: Market, problem: Problem, records: Array, groups: Array, rng: np.random.Generator
) -> Runs:
    """A run for each of `records[run, job, outcome]`."""
    shown, done = records.copy(), records.sum(axis=2)
    scoring, weights = _reserve(shown, problem.lifetime, rng)
    beliefs = beliefs_of(market, shown, groups)
    kinds = drawn(beliefs, rng)
    expected = beliefs @ market.earnings
    surprise = (scoring * market.outcome_earnings).sum(axis=2) - scoring.sum(axis=2) * expected
    ages, own = ages_of(problem), shown.sum(axis=2)
    outcomes = np.empty((*done.shape, ages), np.uint8)
    stream = new_stream(int(rng.integers(2**63)))
    _stack(shown.astype(float), chances_above(market.chances), kinds, stream, outcomes)
    priors = group_priors(market)
    return Runs(
        groups,
        kinds,
        outcomes,
        own,
        done,
        (priors @ market.earnings)[groups],
        market.earnings[kinds] + weights * surprise,
        market.earnings[kinds] - expected,
        problem.periods_left(0)[kinds, :-1] / problem.life.mean,
        problem.life.stays(ages),
        problem.staying,
        problem.periods_left(ages - 1),
    )


def twin_records(market: Market, records: Array, groups: Array, rng: np.random.Generator) -> Array:
    """The same workers and jobs, with outcomes drawn from the market, so that it is true."""
    kinds = drawn(beliefs_of(market, records, groups), rng)
    return np.asarray(rng.multinomial(records.sum(axis=2), market.chances[kinds]))


def _reserve(records: Array, lifetime: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Take the scoring outcomes out of the records. Returns them, and the weight of each.

    It takes what no life could use, and at least one. A lone outcome is taken half of the time, and
    then counts twice.
    """
    done = records.sum(axis=2)
    lone = done == 1
    wanted = np.where(
        lone, rng.random(done.shape) < 0.5, (done - lifetime).clip(1, None) * (done > 0)
    )
    taken = np.zeros_like(records)
    for outcome in range(records.shape[2]):
        sizes = records[:, :, outcome], records[:, :, outcome + 1 :].sum(axis=2)
        left = wanted - taken.sum(axis=2)
        taken[:, :, outcome] = rng.hypergeometric(*np.minimum([*sizes, left], MOST_DRAWN))
    records -= taken
    return taken, (1 + lone) / taken.sum(axis=2).clip(1, None)


@kernel
def _stack(shown: Array, above: Array, kinds: Array, stream: Array, outcomes: Array) -> None:
    """Her own outcomes in a random order, and then those of the type that was drawn."""
    for run in range(len(kinds)):
        for job in range(outcomes.shape[1]):
            left = shown[run, job]
            own = 0.0
            for count in left:
                own += count
            for k in range(outcomes.shape[2]):
                if k < own:
                    outcomes[run, job, k] = outcome = draw(left, stream)
                    left[outcome] -= 1
                else:
                    outcomes[run, job, k] = outcome_drawn(above[kinds[run], job], stream)


def live(market: Market, policy: Any, runs: Runs, rng: np.random.Generator) -> Lives:
    """The lives under a table of counts or a policy graph, or one of those for each group."""
    count, jobs, ages = runs.outcomes.shape
    periods, tries = np.zeros((count, jobs + 1)), np.zeros((count, jobs + 1), np.int64)
    unseen, earned = np.zeros((2, count))
    for number, part in enumerate(getattr(policy, "parts", [policy])):
        rows = np.flatnonzero(runs.groups == number)
        walker = (_GraphWalk if isinstance(part, MixturePolicy) else _CountWalk)(
            part, len(rows), rng
        )
        there = np.ones(len(rows))
        for age in range(ages if len(rows) else 0):
            actions = walker.actions()
            working, job = actions < jobs, np.minimum(actions, jobs - 1)
            span = there * (runs.last_spans[runs.kinds[rows], actions] if age == ages - 1 else 1)
            outcomes = runs.outcomes[rows, job, tries[rows, actions]] * working
            periods[rows, actions] += span
            unseen[rows] += span * (working & (tries[rows, actions] >= runs.own[rows, job]))
            earned[rows] += span * working * market.outcome_earnings[job, outcomes]
            tries[rows, actions] += 1
            there *= runs.stays[age] * runs.staying[actions, outcomes]
            walker.observe(actions, outcomes)
    return Lives(periods[:, :-1], unseen, earned)


def drawn(weights: Array, rng: np.random.Generator) -> Array:
    """A position in each row, in proportion to its weight."""
    cuts = weights.cumsum(axis=1)
    return np.asarray((rng.random((len(cuts), 1)) * cuts[:, -1:] >= cuts[:, :-1]).sum(axis=1))


class _CountWalk:
    """Many workers on their way through a table of counts."""

    def __init__(self, policy: Any, runs: int, rng: np.random.Generator) -> None:
        self._policy: CountPolicy = policy
        self._rng = rng
        self._counts = np.zeros((runs, *policy.market.chances.shape[1:]), np.int64)
        self._working = np.arange(runs)

    def actions(self) -> Array:
        runs, idle, _ = self._counts.shape
        chosen = np.full(runs, idle)
        counts = as_rows(self._counts[self._working])
        chosen[self._working] = drawn(self._policy.decide(counts), self._rng)
        return chosen

    def observe(self, actions: Array, outcomes: Array) -> None:
        self._working = working = np.flatnonzero(actions < self._counts.shape[1])
        self._counts[working, actions[working], outcomes[working]] += 1


class _GraphWalk:
    """Many workers on their way through a policy graph."""

    def __init__(self, policy: Any, runs: int, rng: np.random.Generator) -> None:
        self._graph: Graph = policy.graph
        self._rng = rng
        self._cuts = np.append(0.0, self._graph.probabilities.cumsum())
        start = self._graph.start
        self._nodes = rng.choice(len(start), runs, p=start / start.sum())
        # Each worker's edge, and the periods and wins of her step so far
        self._edges, self._periods, self._wins = np.zeros((3, runs), np.int64)

    def actions(self) -> Array:
        first, end = (self._graph.first_edge[self._nodes + k] for k in (0, 1))
        drawn = self._cuts[first] + self._rng.random(len(first))
        edges = (self._cuts.searchsorted(drawn, side="right") - 1).clip(first, end - 1)
        self._edges = np.where(self._periods == 0, edges, self._edges)
        return self._graph.actions[self._edges].astype(np.int64)

    def observe(self, actions: Array, outcomes: Array) -> None:
        grading, kinds = self._graph.grading, self._graph.kinds[self._nodes]
        self._periods += 1
        self._wins += grading.is_win(actions, outcomes)
        ended = self._periods == grading.lengths[kinds]
        grades = grading.grade(kinds, actions, self._wins, outcomes)
        self._nodes = np.where(ended, self._graph.targets[self._edges, grades], self._nodes)
        self._periods[ended] = self._wins[ended] = 0
