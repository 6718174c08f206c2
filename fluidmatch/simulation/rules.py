"""How each built-in policy chooses a job at queue prices: Appendices B and C, and ours.

The simulator and the live matcher both call `decide`. Each rule leaves its reasons in
`rule.scores`, with idle last.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fluidmatch.optimal.action_value_kernels import ValueTables, job_values
from fluidmatch.policies.deem_kernels import CONFIRMATION, EXPLOITATION, GUESSING, phase
from fluidmatch.policies.fixed_prices import ucb_index
from fluidmatch.simulation.rivals import FIRST, RIVALS, average_score
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import inlined, kernel
from fluidmatch.support.counts import count_position
from fluidmatch.support.randomness import best_at_random, draw

NAMES: tuple[str, ...] = ("ucb", "thompson", "greedy", "deem", "planned", "known-types")
"""The policies that are compared unless others are named."""

EVERY_NAME = (*NAMES, "ignoring-outcomes", *RIVALS)
UCB, THOMPSON, GREEDY, DEEM, PLANNED, KNOWN_TYPES, BLIND, AS_LOGGED = range(8)
_ucb_index = kernel(ucb_index)


class Rule(NamedTuple):
    """A policy as plain arrays. `queue_policy.QueuePolicy.rule` fills it in."""

    kind: int
    may_idle: bool
    scales: Array  # [job]: what its queue price is multiplied by
    empty: float  # The queue price that shows a queue to be empty. No fixed price does.
    payoff: Array  # [type, job]: the earnings, or -inf where her group may not do it
    pay: Array  # [job, outcome]
    spreads: Array  # [job]: from its least pay to its greatest
    log_prior: Array  # [type]: within her group
    # Known types
    leaving: Array  # [type, job]: the chance of quitting
    forgone: Array  # [age, type]: what she would have earned later
    # Practical DEEM
    kl: Array
    told_apart: Array
    guess: float
    confirm: float
    tolerance: float
    # The planned policy
    plan: ValueTables
    response: float
    # The simple rules
    means: Array  # [group, job]: what a stranger earns
    lifelong: Array  # [2, group, job]: what she earns and uses, if she keeps that job for life
    weight: float
    tests: int  # 0 unless it is a qualification test
    mix: Array
    # Scratch space
    scores: Array
    weights: Array
    strong: Array
    best: Array
    tableau: Array


@kernel
def decide(
    rule: Rule,
    group: int,
    logs: Array,
    counts: Array,
    age: int,
    label: int,
    prices: Array,
    mean_prices: Array,
    allowed: Array,
    stream: Array,
) -> tuple[int, int, int]:
    """The job (idle is last), the worker's label (-1 for none), and DEEM's phase.

    `logs` is her log-likelihood under each type, which is -inf outside her `group`. With known
    types, her label is her type. `allowed` marks the jobs that she may be given now.
    """
    if rule.kind == UCB:
        _score_ucb(rule, counts, prices)
    elif rule.kind == BLIND:
        for j in range(len(prices)):
            used = rule.lifelong[1, group, j]
            rule.scores[j] = rule.lifelong[0, group, j] - used * rule.scales[j] * prices[j]
    elif rule.kind == AS_LOGGED:
        return _drawn_from_mix(rule, prices, allowed, stream), label, EXPLOITATION
    elif rule.kind > AS_LOGGED:
        _score_averages(rule, group, counts, prices)
    elif rule.kind == PLANNED:
        _score_planned(rule, group, logs, age, prices)
    else:
        worker = label
        if rule.kind == DEEM and label < 0:
            worker = best_at_random(logs, stream)
            now = _deem_phase(rule, logs, worker, mean_prices)
            if now == EXPLOITATION:
                label = worker
            elif _exploration_weights(rule, now, worker, prices, allowed):
                return draw(rule.scores, stream), label, now
        elif rule.kind == GREEDY:
            for i in range(len(logs)):
                rule.weights[i] = logs[i] + rule.log_prior[i]
            worker = best_at_random(rule.weights, stream)
        elif rule.kind == THOMPSON:
            _posterior_weights(rule, logs)
            worker = draw(rule.weights, stream)
        forgone = rule.forgone[min(age, len(rule.forgone) - 1), worker]
        for j in range(len(prices)):
            risk = rule.leaving[worker, j] * forgone
            rule.scores[j] = rule.payoff[worker, j] - risk - rule.scales[j] * prices[j]

    top = -np.inf
    for j in range(len(prices)):
        rule.scores[j] = rule.scores[j] if allowed[j] else -np.inf
        top = max(top, rule.scores[j])
    rule.scores[-1] = 0.0
    if top <= (1e-12 if rule.may_idle else -np.inf):
        return len(prices), label, EXPLOITATION
    return best_at_random(rule.scores[:-1], stream), label, EXPLOITATION


@inlined
def _posterior_weights(rule: Rule, logs: Array) -> None:
    top = -np.inf
    for i in range(len(logs)):
        top = max(top, logs[i] + rule.log_prior[i])
    for i in range(len(logs)):
        rule.weights[i] = math.exp(logs[i] + rule.log_prior[i] - top)


@inlined
def _score_ucb(rule: Rule, counts: Array, prices: Array) -> None:
    done = 0
    for count in counts:
        done += count
    log_done = math.log(max(done, 1))
    outcomes = rule.pay.shape[1]
    for j in range(len(prices)):
        tries = 0
        earned = 0.0
        for outcome in range(outcomes):
            times = counts[count_position(j, outcome, outcomes)]
            tries += times
            earned += times * rule.pay[j, outcome]
        index = _ucb_index(earned, tries, log_done, rule.spreads[j]) if tries else np.inf
        rule.scores[j] = index - rule.scales[j] * prices[j]


@inlined
def _drawn_from_mix(rule: Rule, prices: Array, allowed: Array, stream: Array) -> int:
    """Any job that is there, in the mix's shares."""
    total = 0.0
    for j in range(len(prices)):
        rule.scores[j] = rule.mix[j] * (allowed[j] and prices[j] < rule.empty)
        total += rule.scores[j]
    for j in range(len(prices)):
        rule.scores[j] /= max(total, 1e-300)
    rule.scores[-1] = total == 0
    return int(draw(rule.scores, stream))


@inlined
def _score_averages(rule: Rule, group: int, counts: Array, prices: Array) -> None:
    """A job that is still to be tested comes first, unless its queue is empty."""
    gap = 0.0
    for j in range(len(prices)):
        gap = max(gap, rule.scales[j], rule.spreads[j])
    for j in range(len(prices)):
        mean = rule.means[group, j]
        average, untested = average_score(counts, j, rule.pay, mean, rule.weight, rule.tests)
        first = FIRST * gap * (untested and prices[j] < rule.empty)
        rule.scores[j] = average - rule.scales[j] * prices[j] + first


@inlined
def _score_planned(rule: Rule, group: int, logs: Array, age: int, prices: Array) -> None:
    """Each job's action value, less a charge that moves about p^N with the job's queue."""
    _posterior_weights(rule, logs)
    job_values(rule.plan, group, age, rule.weights, rule.scores)
    for j in range(len(prices)):
        rule.scores[j] -= charge(rule, j, prices[j])


@kernel
def charge(rule: Rule, job: int, queue_price: float) -> float:
    """What a policy takes off a job's score. The planned policy bars an empty queue."""
    if rule.kind == PLANNED and queue_price >= rule.empty:
        return np.inf
    if rule.kind == PLANNED and rule.response > 0 and queue_price > 0:
        logit = math.log(queue_price / (1 - queue_price))
        return max(rule.plan.prices[job] + rule.response * logit, 0.0)
    return rule.scales[job] * queue_price


@inlined
def _deem_phase(rule: Rule, logs: Array, mle: int, mean_prices: Array) -> int:
    """Section 4.4's test, with Str(i) from the ε-best jobs at the mean prices, less S(i)."""
    types, jobs = rule.payoff.shape
    for i in range(types):
        top = 0.0 if rule.may_idle else -np.inf
        for j in range(jobs):
            top = max(top, rule.payoff[i, j] - rule.scales[j] * mean_prices[j])
        for j in range(jobs):
            rule.best[i, j] = (
                rule.payoff[i, j] - rule.scales[j] * mean_prices[j] >= top - rule.tolerance - 1e-12
            )
        rule.best[i, jobs] = rule.may_idle and top - rule.tolerance <= 1e-12
    for k in range(types):
        differs = False
        for j in range(jobs + 1):
            differs |= rule.best[mle, j] and not rule.best[k, j]
        rule.strong[k] = differs and rule.told_apart[mle, k]
    return phase(logs, mle, rule.told_apart[mle], rule.strong, rule.guess, rule.confirm)


@inlined
def _exploration_weights(rule: Rule, now: int, mle: int, prices: Array, allowed: Array) -> bool:
    """Put the weight of each job in `scores`. False if no allowed job can serve this phase."""
    rule.scores[-1], total = 0.0, 0.0
    if now == CONFIRMATION:
        _confirmation_weights(rule, mle, prices, allowed)
    for j in range(len(prices)):
        if now == GUESSING:
            rule.scores[j] = allowed[j]
        total += rule.scores[j]
    return total > 0


@inlined
def _confirmation_weights(rule: Rule, mle: int, prices: Array, allowed: Array) -> None:
    """α(i) of (16) at the present prices, by the simplex method on the dual of footnote 12's LP.

    Each job costs an extra 1e-9, which picks the fastest of the α that tie.
    """
    (types, jobs) = rule.payoff.shape
    table = rule.tableau
    utility = 0.0 if rule.may_idle else -np.inf
    for j in range(jobs):
        utility = (
            max(utility, rule.payoff[mle, j] - rule.scales[j] * prices[j])
            if allowed[j]
            else utility
        )
    for column in range(types + jobs + 1):
        table[jobs, column] = 0.0
    for j in range(jobs):
        for k in range(types):
            table[j, k] = rule.kl[mle, k, j] if allowed[j] and rule.strong[k] else 0.0
            table[jobs, k] = -1.0 if table[j, k] > 0 else table[jobs, k]
        for other in range(jobs):
            table[j, types + other] = other == j
        loss = utility - rule.payoff[mle, j] + rule.scales[j] * prices[j] if allowed[j] else 0.0
        table[j, -1] = max(loss, 0.0) + 1e-9
    for _ in range(50 * (types + jobs)):
        column = 0
        row = -1
        least = np.inf
        while column < types + jobs and table[jobs, column] > -1e-12:
            column += 1
        if column == types + jobs:
            break
        for j in range(jobs):
            if table[j, column] > 1e-12 and table[j, -1] / table[j, column] < least:
                row = j
                least = table[j, -1] / table[j, column]
        if row < 0:
            break
        pivot = table[row, column]
        for c in range(types + jobs + 1):
            table[row, c] /= pivot
        for r in range(jobs + 1):
            factor = table[r, column] if r != row else 0.0
            for c in range(types + jobs + 1):
                table[r, c] -= factor * table[row, c]
    for j in range(jobs):
        rule.scores[j] = max(table[jobs, types + j], 0.0)
