"""DEEM's test for its phase, section 4.4, and the compiled loops that apply it."""

from __future__ import annotations

import numpy as np

from fluidmatch.support.arrays import TIE, Array
from fluidmatch.support.compiled import kernel
from fluidmatch.support.counts import count_position
from fluidmatch.support.randomness import best_at_random, draw, outcome_drawn, uniform

GUESSING, CONFIRMATION, EXPLOITATION = 0, 1, 2
PHASES = ("guessing", "confirmation", "exploitation")


@kernel
def phase(
    logs: Array, mle: int, told_apart: Array, strong: Array, guess: float, confirm: float
) -> int:
    """Steps 1(a) to 1(c). `logs` is log λ, and the thresholds are logarithms too.

    `told_apart` marks the types that the MLE must lead to stop guessing, and `strong` is Str(MLE).
    """
    guessing = confirming = False
    for k in range(len(logs)):
        lead = logs[mle] - logs[k] + TIE
        guessing |= told_apart[k] & (lead < guess)
        confirming |= strong[k] & (lead < confirm)
    return GUESSING if guessing else CONFIRMATION if confirming else EXPLOITATION


@kernel
def phase_shares(
    logs: Array, told_apart: Array, strong: Array, guess: float, confirm: float, out: Array
) -> None:
    """`out[n, phase, i]` is the share of workers in each phase with MLE i. Ties split equally."""
    for n in range(len(logs)):
        top = -np.inf
        ties = 0
        for log in logs[n]:
            top = max(top, log)
        for log in logs[n]:
            ties += log >= top - TIE
        for i in range(logs.shape[1]):
            if logs[n, i] >= top - TIE:
                out[n, phase(logs[n], i, told_apart[i], strong[i], guess, confirm), i] = 1 / ties


@kernel
def sample_workers(
    above: Array,
    true_steps: Array,
    steps: Array,
    guessed: Array,
    alpha: Array,
    told_apart: Array,
    strong: Array,
    guess: float,
    confirm: float,
    lengths: Array,
    stream: Array,
    true_logs: Array,
    logs: Array,
    jobs: Array,
    labels: Array,
    budget: int,
) -> int:
    """Explore with one worker for each label slot, taking the true types in turn.

    `above[type, job]` is from `chances_above`.
    Fills each worker's true log-likelihoods, her jobs by phase and her label (-1 for none).
    Returns what is left of the budget of periods, or -1 if it ran out.
    """
    types, idle, highest = above.shape
    for n in range(len(labels)):
        for i in range(len(logs)):
            logs[i] = 0.0
        labels[n] = -1
        for _ in range(lengths[n]):
            mle = best_at_random(logs, stream)
            now = phase(logs, mle, told_apart[mle], strong[mle], guess, confirm)
            if now == EXPLOITATION:
                labels[n] = mle
                break
            budget -= 1
            if budget < 0:
                return -1
            if now == GUESSING:
                job = guessed[int(uniform(stream) * len(guessed))]
            else:
                job = draw(alpha[mle], stream)
            jobs[n, now, job] += 1
            if job == idle:
                continue
            outcome = outcome_drawn(above[n % types, job], stream)
            count = count_position(job, outcome, highest + 1)
            for i in range(len(logs)):
                logs[i] += steps[count, i]
            for i in range(types):
                true_logs[n, i] += true_steps[count, i]
    return budget
