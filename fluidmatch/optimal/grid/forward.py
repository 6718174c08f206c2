"""A controller run for each true type: equations (4)-(6), summed by node."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Final

import numpy as np
import scipy

from fluidmatch.optimal.grid.backward import BATCH_WORK, Backward
from fluidmatch.optimal.grid.forward_kernel import LANES, TILE, Cohort, forward_ages
from fluidmatch.optimal.grid.model import CALL_WORK, Controller, GridModel
from fluidmatch.optimal.problem import Losses, Problem
from fluidmatch.support.arrays import Array
from fluidmatch.support.errors import TooLargeError

LOOKS = 12
"""The masses are looked at whenever the age has grown by one part in so many."""

MOVE_WORK, LOOK_WORK = 2.0, 20.0
"""For each corner of each outcome, in moving one node's masses; and in looking at a node."""

ALLOWANCES = 3
"""A run that is cut short gives a poor policy, so it may take so many times a pass's work."""

CACHE_LINE = 64

FOR_EVER = 2**62
"""As the age at which a controller settles: never. Its rule is then the same at every age."""

NEGLIGIBLE_TAIL, MAX_VISITS = 1e-15, 1e11
"""The share of a life that is not followed, and the nodes times ages that take a few minutes."""

CAUTION = 3.0
"""What the grid expects from further learning is multiplied by this."""

STALLED, STALLED_SLACK = 0.97, 10.0
"""A few workers stray for ever. If this share of what is at stake outlasts LOOKS looks, then going
on will not save it, and so many times the slack is accepted."""

OVERDUE, OVERDUE_SHARE = 5, 0.5
"""So is this share of the regret, once the age is so many times the sweeps of the backward pass.
Where the edges have a rule for every age, it took none, and learning may last a life."""


class DIRECT:
    """In a geometric life, a run that is slow to settle gives way to one sparse linear system."""

    most_nodes: Final = 30_000  # The factors of a larger grid fill in too much.
    entry_work: Final = 60.0  # What each entry of the factors costs
    node_work: Final = 10_000.0  # About what the factors cost for each node, and so a run may


@dataclass(frozen=True, eq=False)
class Forward:
    """`visits[age]` is the mass at each node, summed from that age to the next one listed."""

    routing: Array
    controller: Controller
    visits: dict[int, Array]


class _Run:
    """Workers on their way through a controller."""

    def __init__(self, model: GridModel, controller: Controller, problem: Problem) -> None:
        self._model = model
        self._changes = controller.changes
        self._ages = controller.changes[:, 0].copy()
        self._problem = problem
        self._types = problem.types
        self._least_mass = problem.rarity * min(1e-17, 1e-13 / problem.lifetime)
        self.age = 0
        self.applied = 0
        moves = problem.moves[:, :-1]
        self._cohorts = [
            self._new_cohort(controller, moves[first : first + LANES])
            for first in range(0, problem.types, LANES)
        ]
        self.rule = self._cohorts[0].rule

    def _new_cohort(self, controller: Controller, moves: Array) -> Cohort:
        """New workers of the types with these chances, side by side in a vector's lanes."""
        types, jobs, outcomes = moves.shape
        nodes = self._model.grid.nodes
        tiles = math.ceil(nodes / TILE)
        chances = np.zeros((jobs, outcomes, LANES))
        chances[:, :, :types] = moves.transpose(1, 2, 0)
        masses = _aligned_zeros(2, tiles * TILE, LANES)
        masses[0, :nodes, :types] = self._model.start[:, None]
        rule = controller.rule.copy()
        _, changed, actions = controller.changes[self._ages == 0].T
        rule[changed] = actions
        return Cohort(chances, masses, np.ones((2, tiles), bool), rule, np.zeros((jobs + 1, LANES)))

    @property
    def masses(self) -> Array:
        """`[node, type]`."""
        parts = [cohort.masses[self.age % 2, : len(self.rule)] for cohort in self._cohorts]
        return (np.hstack(parts) if len(parts) > 1 else parts[0])[:, : self._types]

    @property
    def occupied(self) -> Array:
        """The nodes that may have any mass."""
        tiles = np.any([cohort.occupied[self.age % 2] for cohort in self._cohorts], axis=0)
        return np.flatnonzero(tiles.repeat(TILE)[: len(self.rule)])

    def live(self, until: int) -> None:
        """Go on to that age."""
        model, before = self._model, self.applied
        self.applied = int(self._ages.searchsorted(until, side="right"))
        tables = (
            model.targets,
            model.rounding,
            self._changes[before : self.applied],
            self._least_mass,
        )
        stays = self._problem.life.stays(until, self.age)
        calls = [(*tables, cohort, self.age, stays) for cohort in self._cohorts]
        moves = sum(model.team.map(forward_ages, calls))
        scans = len(self.rule) * len(calls) * (1 + until - self.age) / TILE / 2
        model.spend(MOVE_WORK * model.targets.shape[2] * moves + scans + 3 * CALL_WORK)
        self.age = until

    def routing(self) -> Array:
        """If everyone keeps her present action for the rest of a life."""
        periods = np.hstack([cohort.periods for cohort in self._cohorts]).T[: self._types]
        return self._problem.routing(periods + self._problem.periods_left(self.age) * self.flows())

    def flows(self) -> Array:
        """`[type, action]`, at the present age."""
        actions = self._problem.jobs + 1
        return np.array([np.bincount(self.rule, mass, actions) for mass in self.masses.T])


def _aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line. A vector that straddles two is slow to update."""
    spare = np.zeros(math.prod(shape) + CACHE_LINE // 8)
    return spare[-spare.ctypes.data % CACHE_LINE // 8 :][: math.prod(shape)].reshape(shape)


def _next_look(model: GridModel, age: int) -> int:
    return age + 1 + min(age // LOOKS, int(BATCH_WORK / model.grid.nodes))


def routing_of(model: GridModel, controller: Controller, problem: Problem) -> Array:
    """The exact routing, for any workers who do the same jobs."""
    life = problem.life
    if controller.settled == FOR_EVER and life.is_memoryless:
        return problem.routing(_stationary_periods(model, controller.rule, problem))
    last = min(controller.settled, life.horizon(NEGLIGIBLE_TAIL) - 1)
    if controller.settled == FOR_EVER and last * model.grid.nodes > MAX_VISITS:
        raise TooLargeError(
            f"This policy never settles, and N = {life:,} is too long to follow it. About "
            f"{int(MAX_VISITS / model.grid.nodes):,} periods fit, and any geometric life."
        )
    run = _Run(model, controller, problem)
    while run.age < last:
        run.live(min(_next_look(model, run.age), last))
    return run.routing()


def periods_by_age(model: GridModel, controller: Controller, problem: Problem, ages: int) -> Array:
    """`[age, type, action]`: her chance of being there at that age, and taking that action."""
    run = _Run(model, controller, problem)
    flows = [run.flows()]
    for age, stay in enumerate(problem.life.stays(ages - 1)):
        if age < controller.settled:
            run.live(age + 1)
        flows.append(run.flows() if age < controller.settled else stay * problem.keep * flows[-1])
    return np.array(flows)


def _stationary_periods(model: GridModel, rule: Array, problem: Problem) -> Array:
    """`[type, action]` in a geometric life: the visits x to the nodes solve x = start + moves x."""
    periods = []
    for moves in problem.moves:
        chances = model.rounding * moves[:-1].repeat(model.grid.types, axis=1)
        step = problem.life.stay(0) * model.moves_under(rule, model.targets, chances).T
        system = scipy.sparse.identity(model.grid.nodes, format="csc") - step
        factors = scipy.sparse.linalg.splu(system.tocsc())
        model.spend(DIRECT.entry_work * factors.nnz)
        visits = factors.solve(model.start)
        periods.append(np.bincount(rule, np.maximum(visits, 0.0), len(moves)))
    return np.array(periods)


def forward(model: GridModel, induced: Backward, losses: Losses, slack: float) -> Forward:
    """Run a backward pass's controller, until keeping each action would lose under `slack`."""
    problem = model.problem
    controller = induced.controller
    allowed = ALLOWANCES * model.allowance
    is_direct = problem.life.is_memoryless and model.grid.nodes <= DIRECT.most_nodes
    if is_direct:
        allowed = min(allowed, DIRECT.node_work * problem.types * model.grid.nodes)
    limit = model.work + allowed
    run = _Run(model, controller, problem)
    visits = dict[int, Array]()
    every = np.arange(model.grid.nodes)
    last = controller.settled - 1
    stakes: list[float] = []
    while run.age < last and model.work < limit:
        nodes = run.occupied
        model.spend(LOOK_WORK * len(nodes))
        masses = run.masses.take(nodes, axis=0)
        for_life = losses.for_life(run.age)
        present = np.einsum("ni,i->n", masses, problem.prior)
        if run.age in induced.snapshots:
            visits[run.age] = seen = np.zeros(len(every), np.float32)
            gains = (model.weights @ for_life[model.rows])[every, run.rule] - induced.snapshots[
                run.age
            ][1]
            gains *= CAUTION / model.totals
        # Going on saves neither more than these workers are losing, nor more than the grid expects.
        priced = np.ascontiguousarray((for_life * problem.prior[:, None]).T)
        losing = np.einsum("ni,ni->n", masses, priced.take(run.rule[nodes], axis=0))
        stakes.append(float(np.minimum(losing, present * gains[nodes]).sum()))
        stalled = len(stakes) > LOOKS and stakes[-1] > STALLED * stakes[-1 - LOOKS]
        overdue = (
            induced.edge_sweeps > 0 and OVERDUE * max(induced.sweeps, induced.edge_sweeps) < run.age
        )
        accepted = max(STALLED_SLACK * slack, overdue * OVERDUE_SHARE * induced.regret)
        if stakes[-1] <= (accepted if stalled else slack):
            break
        until = min(
            _next_look(model, run.age), *(a for a in induced.snapshots if a > run.age), last
        )
        seen[nodes] += (until - run.age) * present
        run.live(until)
    if is_direct and model.work >= limit:
        controller = replace(controller, settled=FOR_EVER)
        return Forward(routing_of(model, controller, problem), controller, visits)
    settled = replace(controller, changes=controller.changes[: run.applied].copy(), settled=run.age)
    return Forward(run.routing(), settled, visits)
