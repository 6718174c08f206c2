"""Random markets, and plain second methods that share no code with the package."""

import io
import math
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import xlsxwriter
from hypothesis import settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import fluidmatch as fm

ROOT = Path(__file__).parents[1]
STORED, SHARED = ROOT / "tests" / "stored", ROOT.parent / "shared"

FIG_1 = fm.load_market("expert-novice")
PAIR = fm.load_market("difficult-pair")
CHAIN = fm.load_market("chain")
FREE = fm.Market([[0.9, 0.8], [0.5, 0.1]], [0.5, 0.5], [0.7, 0.6])
SLOW = fm.Market([[0.8, 0.4], [0.79, 0.9]], [0.5, 0.5], [0.7, 0.6])
PAID = FIG_1.replaced(job_values=[10, 30], job_costs=[1, 4])
LABELLED = fm.Market(
    np.tile(FIG_1.payoff, (2, 1)),
    [0.3, 0.1, 0.2, 0.4],
    [0.6, 0.6],
    jobs=FIG_1.jobs,
    groups=["vetted", "vetted", "new", "new"],
)
LIMITED = LABELLED.replaced(capacity=[0.7, 0.6], eligible={"new": ["easy"]})

fewer = settings(max_examples=settings().max_examples // 2)
"""For a property whose every example takes several solves."""


@st.composite
def markets(draw, types=3, jobs=3):
    """Markets rich in ties, certain outcomes, zeros, unlimited jobs and extreme scales."""
    rows, columns = draw(st.integers(1, types)), draw(st.integers(1, jobs))

    def some(values, count):
        return draw(st.lists(values, min_size=count, max_size=count))

    chance = st.sampled_from([0.0, 1.0, 0.5, 0.9]) | st.integers(1, 999).map(lambda n: n / 1000)
    amount = st.sampled_from([0.5, 1.0]) | st.integers(0, 150).map(lambda n: n / 100)
    mass = np.array(some(amount, rows))
    mass[0] += not mass.any()
    capacity = np.array(some(amount | st.just(math.inf), columns))
    scale = draw(st.sampled_from([1, 1, 1e-6, 1e9]))
    return fm.Market([some(chance, columns) for _ in range(rows)], mass * scale, capacity * scale)


@st.composite
def near_ties(draw):
    """Markets in which payoffs, and sums of masses and capacities, differ by 1e-6 to 1e-14."""
    types, jobs = draw(st.integers(2, 4)), draw(st.integers(1, 3))
    nudge = st.sampled_from(
        [0.0, 0.0, *(sign * 10.0**-k for k in range(6, 15) for sign in (1, -1))]
    )

    def some(values, count):
        return [draw(st.sampled_from(values)) + draw(nudge) for _ in range(count)]

    payoff = np.clip([some([0.0, 0.1, 0.3, 0.9, 1.0], jobs) for _ in range(types)], 0, 1)
    return fm.Market(payoff, some([0.5, 1.0], types), some([0.5, 0.6, 1.0], jobs))


def random_market(types, jobs, seed=0):
    """Uniform payoffs, unit masses, and about as many jobs as workers."""
    rng = np.random.default_rng(seed)
    payoff = rng.random((types, jobs))
    return fm.Market(payoff, np.ones(types), rng.uniform(0.5, 1.5, jobs) * types / jobs)


def blind_value(market):
    """The best payoff rate without looking at outcomes, by a general LP solver."""
    total, means = market.mass.sum(), market.mass @ market.payoff / market.mass.sum()
    limits = [(0, min(capacity / total, 1)) for capacity in market.capacity]
    return -total * linprog(-means, np.ones((1, len(means))), [1], bounds=limits).fun


def earned(market, x):
    return cp.sum(cp.multiply(market.payoff, x[:, :-1]), axis=1)


def on_the_tree(market, lifetime, objective, constraints=lambda x: []):
    polytope = fm.RoutingPolytope(market, lifetime)
    x, room = polytope.routing, np.minimum(market.capacity / market.mass.sum(), 1)
    limits = [*polytope.constraints, market.prior @ x[:, :-1] <= room, *constraints(x)]
    limits += [x[:, job] == 0 for job in np.flatnonzero(room == 0)]
    problem = cp.Problem(cp.Maximize(objective(x)), limits)
    return problem.solve(
        cp.HIGHS if problem.is_qp() and not objective(x).is_quadratic() else cp.CLARABEL
    )


def replay(market, policy, lifetime):
    """The routing matrix, by recursion over the histories."""
    periods = np.zeros((len(market.workers), len(market.jobs) + 1))

    def visit(history, chances):
        if len(history) == lifetime or not chances.any():
            return
        for j, p in enumerate(policy(history)):
            periods[:, j] += chances * p
            if j == len(market.jobs):
                visit([*history, ("idle", 0)], chances * p)
            else:
                visit([*history, (market.jobs[j], 1)], chances * p * market.payoff[:, j])
                visit([*history, (market.jobs[j], 0)], chances * p * (1 - market.payoff[:, j]))

    visit([], np.ones(len(market.workers)))
    return periods / lifetime


def job_values(market, prices, belief, periods):
    """The adjusted payoff of a life that starts with each action, by textbook induction."""
    payoff = market.payoff

    @cache
    def action_values(counts, left):
        wins, losses = np.array(counts[::2]), np.array(counts[1::2])
        weights = belief * (payoff**wins * (1 - payoff) ** losses).prod(axis=1)
        if left == 0 or not weights.any():
            return [0.0]
        result = []
        for j, chance in enumerate(weights @ payoff / weights.sum()):
            won, lost = (tuple(c + (d == 2 * j + k) for d, c in enumerate(counts)) for k in (0, 1))
            later = chance * max(action_values(won, left - 1)) + (1 - chance) * max(
                action_values(lost, left - 1)
            )
            result.append(chance - prices[j] + later)
        return [*result, max(action_values(counts, left - 1))]

    return np.array(action_values((0,) * (2 * len(market.jobs)), periods))


def least_regret(market, lifetime, prices):
    """The lifetime regret of problem (14) per unit of mass, from the exact lattice."""
    utility = market.mass @ market.adjusted_payoff(prices).max(axis=1)
    earned = fm.lagrangian_value(market, lifetime, prices) - prices @ market.capacity
    return lifetime * (utility - earned) / market.total_mass


def assert_attains(market, routing, value):
    slack = 1e-9 * market.mass.sum()
    assert abs(market.mass @ (routing[:, :-1] * market.payoff).sum(axis=1) - value) <= slack
    assert (market.mass @ routing[:, :-1] <= market.capacity + slack).all()


STARS = [[[0.05, 0.15, 0.8], [0.1, 0.2, 0.7]], [[0.1, 0.3, 0.6], [0.6, 0.3, 0.1]]]


def stars(capacity=(0.4, 0.3)):
    return fm.Market.graded(STARS, [1, 3, 5], [0.5, 0.5], capacity)


def wide_problem(seed, longest=4):
    """A small market with its lives: graded or not, with random lengths or not, quitting or not."""
    rng = np.random.default_rng(seed)
    types, jobs, outcomes = rng.integers(1, 4), rng.integers(1, 3), rng.integers(2, 4)
    weights = rng.integers(0, 6, (types, jobs, outcomes)) + np.eye(outcomes)[rng.integers(outcomes)]
    values = [0, 1] if outcomes == 2 and rng.random() < 0.5 else rng.integers(-2, 9, outcomes)
    chances = weights / weights.sum(axis=2, keepdims=True)
    market = fm.Market.graded(
        chances, values, rng.integers(1, 5, types), rng.integers(0, 9, jobs) / 2
    )
    quit = rng.choice([0, 0.1, 0.5, 1], outcomes) if rng.random() < 0.6 else None
    return market, fm.Lifetime.observed(rng.integers(1, longest + 1, rng.integers(1, 5)), quit)


def replay_wide(market, policy, life):
    """A policy's routing by plain recursion over histories, from the model's definition."""
    there, quit = life.survival(life.longest), life.quit or [0] * len(market.values)
    periods = np.zeros((len(market.workers), len(market.actions)))

    def visit(history, chance):
        for action, share in enumerate(policy(history)):
            periods[:, action] += there[len(history)] * chance * float(share)
            if share > 0 and len(history) + 1 < life.longest:
                idle = action == len(market.jobs)
                for outcome in range(1 if idle else len(quit)):
                    stays = 1 if idle else market.chances[:, action, outcome] * (1 - quit[outcome])
                    if (onward := chance * float(share) * stays).any():
                        visit([*history, (market.actions[action], outcome)], onward)

    visit([], np.ones(len(market.workers)))
    return periods / life.mean


def drawn_log(market, lengths, seed=0, quit=None):
    """Columns of matches, worker by worker, at jobs drawn evenly. Outcomes are their values."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(len(lengths)), lengths)
    kind = rng.choice(len(market.workers), len(lengths), p=market.prior)[worker]
    job = rng.integers(len(market.jobs), size=len(worker))
    outcome = (rng.random((len(job), 1)) > market.chances[kind, job].cumsum(axis=1)[:, :-1]).sum(
        axis=1
    )
    leaves = rng.random(len(job)) < np.array(quit or np.zeros(len(market.values)))[outcome]
    left = leaves.cumsum() - leaves
    there = left == left[np.searchsorted(worker, worker)]
    columns = {
        "worker": worker,
        "job": np.array(market.jobs)[job],
        "success": market.values[outcome],
    }
    return {name: cells[there] for name, cells in columns.items()}


def workbook(sheets, finish=lambda book: None):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for r, row in enumerate(rows):
                sheet.write_row(r, 0, row)
        finish(book)
    return stream.getvalue()


def python(*arguments, cwd=None, **environment):
    line = [sys.executable, *arguments]
    return subprocess.run(
        line, cwd=cwd, env=os.environ | environment, capture_output=True, check=False
    )


MONEY = {"job_values": [10, 30], "job_costs": [1, 4]}
UNEVEN = fm.Market(
    [[0.9, 0.8], [0.9, 0.1], [0.6, 0.5], [0.3, 0.9]],
    [0.3, 0.3, 0.2, 0.2],
    [0.4, 0.35],
    jobs=FIG_1.jobs,
    groups=["a", "a", "b", "c"],
    eligible={"b": ["hard"], "c": []},
    **MONEY,
)
