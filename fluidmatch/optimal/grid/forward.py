"""A controller run forward: its exact routing, and the age at which it may stop learning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Final, NamedTuple

import numpy as np

from fluidmatch.optimal.grid.backward import TAIL, Backward
from fluidmatch.optimal.grid.model import CALL_WORK, FOR_EVER, Controller, GridModel
from fluidmatch.optimal.grid.runs import RelaxedRun, Run, Traffic
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import TooLargeError

ALLOWANCES = 3
"""A run that is cut short gives a poor policy, so it may take so many times a pass's work."""

NEGLIGIBLE_TAIL = 1e-15
"""The share of a life that is not followed."""

MAX_VISITS = 1e11
"""So many nodes times ages take a few minutes."""


class LOOKS:
    """Now and then a run looks at its workers, to see whether they may settle."""

    growth: Final = 3  # It does whenever the age has grown by one part in so many,
    least_gap: Final = 2  # and by at least so many periods.
    node_work: Final = 30.0  # What a look costs for each node
    caution: Final = 3.0  # What the grid expects from further learning is multiplied by this.
    # A few workers stray for ever. If this share of what is at stake outlasts `growth` looks,
    stalled: Final = 0.97
    stalled_slack: Final = (
        10.0  # going on will not save it, and so many times the slack is accepted.
    )
    overdue_share: Final = 0.5  # So is this share of the regret,
    overdue: Final = 5  # once the stationary rule has served for so many times its sweeps.


class DIRECT:
    """In a geometric life, a run that is slow to settle gives way to one sparse linear system."""

    most_nodes: Final = 30_000  # The factors of a larger grid fill in too much.
    node_work: Final = 10_000.0  # About what the factors cost for each node, and so a run may


class Look(NamedTuple):
    """The regret that the grid still expects at an age: of all workers, and of those who learn."""

    age: int
    regret: float
    unsettled: float


@dataclass(frozen=True, eq=False)
class Forward:
    """A controller that settles, and its routing. `traffic` is for the epochs that it reaches."""

    routing: Array
    controller: Controller
    traffic: list[Traffic]
    looks: list[Look]
    for_life: Array  # [distinct type, action]: what keeping it for a whole life would lose


def routing_of(model: GridModel, controller: Controller, problem: Problem) -> Array:
    """The exact routing, for any workers who do the same jobs."""
    life = problem.life
    last = min(controller.settled, life.horizon(NEGLIGIBLE_TAIL) - 1)
    nodes = model.epochs[-1].grid.nodes
    if controller.settled == FOR_EVER and life.is_memoryless:
        last = model.epochs[-1].first
    elif controller.settled == FOR_EVER and last * nodes > MAX_VISITS:
        raise TooLargeError(
            f"This policy never settles, and N = {life:,} is too long to follow it. About "
            f"{int(MAX_VISITS / nodes):,} periods fit, and any geometric life."
        )
    run = Run(model, controller, problem)
    run.live(last)
    return run.routing(controller.settled)


def periods_by_age(model: GridModel, controller: Controller, problem: Problem, ages: int) -> Array:
    """`[age, type, action]`: her chance of being there at that age, and taking that action."""
    run = Run(model, controller, problem)
    flows = [run.flows()]
    for age, stay in enumerate(problem.life.stays(ages - 1)):
        run.live(min(age + 1, controller.settled))
        flows.append(run.flows() if age < controller.settled else stay * problem.keep * flows[-1])
    return np.array(flows)


def look_ages(model: GridModel) -> list[int]:
    """The ages at which a run looks whether its workers may settle."""
    ages, last = [0], model.problem.life.horizon(TAIL) - 1
    while ages[-1] < last:
        later = ages[-1] + max(ages[-1] // LOOKS.growth, LOOKS.least_gap)
        borders = (epoch.first for epoch in model.epochs if epoch.first > ages[-1])
        ages.append(min(later, last, *borders))
    return ages


def forward(
    model: GridModel, induced: Backward, losses: Losses, slack: float, relaxed: bool = False
) -> Forward:
    """Run a backward pass's controller, until keeping each action would lose under `slack`.

    With `relaxed`, the workers are the bound's own. The result then only shapes the next grids.
    """
    problem = model.problem
    final = model.epochs[-1]
    is_direct = not relaxed and problem.life.is_memoryless and final.grid.nodes <= DIRECT.most_nodes
    limit = model.pass_work + ALLOWANCES * model.allowance
    run = (RelaxedRun if relaxed else Run)(model, induced.controller, problem)
    looks, stakes, weighed = [], list[float](), np.zeros(len(model.epochs))
    is_cut_short = False
    for until in [*look_ages(model)[1:], None]:
        regrets = induced.regrets_at(run.age, problem.life)
        look, stake, moving = _look(model, run, regrets, losses)
        looks.append(look)
        stakes.append(stake)
        weight = moving * ((until or run.age + 1) - run.age) + 1e-300
        weighed[len(run.traffic) - 1] += weight
        mean = run.traffic[-1].regrets
        mean += (regrets - mean) * (weight / weighed[len(run.traffic) - 1])
        if until is None or stake <= _accepted(stakes, run.age, induced, slack):
            break
        if is_direct and run.age == final.first:
            limit = min(
                limit, model.pass_work + DIRECT.node_work * problem.types * final.grid.nodes
            )
        if is_cut_short := model.pass_work >= limit:
            break
        run.live(until)
    run.count_visits()
    settled = FOR_EVER if is_cut_short and is_direct and run.epoch is final else run.age
    return Forward(
        run.routing(settled),
        run.so_far(settled),
        run.traffic,
        looks,
        losses.for_life(0)[problem.rows],
    )


def _look(model: GridModel, run: Run, regrets: Array, losses: Losses) -> tuple[Look, float, float]:
    """Also what going on might save, and the share of the workers whose beliefs still move."""
    problem, grid = model.problem, run.epoch.grid
    nodes = run.occupied
    model.spend(LOOKS.node_work * len(nodes) + 4 * CALL_WORK)
    masses, actions = run.masses_at(nodes), run.rule[nodes]
    for_life = losses.for_life(run.age).T.take(actions, axis=0)
    present = masses @ problem.prior / grid.totals[nodes]
    believed = np.einsum("ni,ni->n", grid.weights.take(nodes, axis=0), for_life[:, problem.rows])
    # Going on saves neither more than these workers are losing, nor more than the grid expects.
    gains = LOOKS.caution * present * (believed - regrets[nodes])
    stake = np.minimum(np.einsum("ni,ni,i->n", masses, for_life, problem.prior), gains).sum()
    working = np.minimum(actions, problem.jobs - 1)
    moving = present * ((actions < problem.jobs) & (run.epoch.stays[nodes, working] < 1))
    look = Look(run.age, float(present @ regrets[nodes]), float(moving @ regrets[nodes]))
    return look, float(stake), float(moving.sum())


def _accepted(stakes: list[float], age: int, induced: Backward, slack: float) -> float:
    """What settling now may lose."""
    if len(stakes) <= LOOKS.growth or stakes[-1] <= LOOKS.stalled * stakes[-1 - LOOKS.growth]:
        return slack
    overdue = 0 < LOOKS.overdue * induced.sweeps < age - induced.early
    return max(LOOKS.stalled_slack * slack, overdue * LOOKS.overdue_share * induced.regret)
