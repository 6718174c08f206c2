"""A sequence of belief grids within a budget of work, each shaped by the passes on the last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.grid.backward import TAIL, EarlyAges, backward
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.errors import Errors, early_ages_needed, unsettled
from fluidmatch.optimal.grid.forward import forward
from fluidmatch.optimal.grid.model import Controller, GridModel
from fluidmatch.optimal.grid.opening import exact_beliefs
from fluidmatch.optimal.grid.spacing import refined
from fluidmatch.optimal.problem import Losses, Problem, lifetime_obstacle
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.support.resources import memory_left

MAX_BYTES, MEMORY_SHARE = 2 * 10**9, 0.7
"""A grid takes no more, nor more than this share of the free memory. Policies need the rest."""

FORGIVING_LIFE = 20_000
"""A longer life gets a forgiving grid."""

PASS_SHARE = 1 / 16
"""No pass may take more of the budget, so that there is room to search for the prices."""

LINGERING = 4
"""A grid that is only a step may take so many such shares. Prices are cheapest to find there."""

FIRST_PASS_SHARE = PASS_SHARE / 30
FIRST_NODES, FIRST_MOVES, FIRST_SLACK = 60, 3e5, 0.02
"""The first grid only shows where to refine. It has four times the nodes for each added type."""

SHORT_LIFE, MIN_EARLY_AGES = 100, 30
"""In a short life every age has its own rule. In a long one, at least the first ages do."""

EARLY_SHARE = 0.8
"""If young ages and stationary sweeps would cost this share of a rule for every age, take that."""

HEAVY = 0.05
"""The policies with this much weight have a say in the next grid's ages."""

FIRST_STEP, STEP_CUT = 1.5, 0.6
"""The longest step between levels in log-weight, and its cut when a grid disappoints."""

NEXT_GRID_SHARE = 0.75
"""The passes on the next grid may take this much of the work that is left."""

MIN_GROWTH, MAX_ROUNDS = 1.15, 30
"""A grid with fewer added nodes is not worth its set-up."""

AIM = 0.7
"""The error estimate is rough, so aim this far inside the goal, and always cut this much."""

GAP_PER_ERROR = 3.0
"""A grid's gap is about this many times what its bound hides. The rest is the controller's loss."""

DISAPPOINTMENT, LEAST_GAIN = 2.5, 0.9
"""A grid disappoints if its gap is this many times the forecast, or this share of the last."""

DEPTH, FORGIVING_DEPTH = 7, 4
"""A type that is forgotten at depth d costs N e^-d. Axes go this far past where that would show."""

SLACK_SHARE = 0.07
"""Cutting sweeps and lives short may lose this share of the gap that the next grid should have."""

SNAPSHOTS, LAST_SNAPSHOT, OLDEST = 20, 0.7, 100_000
"""Errors are estimated at so many ages, up to this share of the life or of the oldest age."""

LIVES_WATCHED = 4
"""For that, a random life counts as at most so many times its mean."""

EXACT_SHARE, HEAT = 0.25, 0.15
"""With over two types, exact nodes take up to this share of a grid. They serve the jobs that are
within a few of this share of the last grid's gap in lifetime regret."""

EXACT_RELIEF = 1.8
"""The next grid has more of them, which divides the error that its boxes expect by about this."""

SWEEPS = 200
"""About how often a pass visits a node of a whole face. An edge may have a visit at each age."""

FAINTEST = 0.01
"""A controller's noise does no harm at a weight under this, over N."""


def most_nodes(problem: Problem, types: int) -> float:
    """The largest grid that fits in memory: its moves, its losses, its masses and snapshots."""
    jobs = problem.jobs
    return min(MAX_BYTES, MEMORY_SHARE * memory_left()) / (
        24 * jobs * problem.outcomes * types + 24 * jobs + 16 * problem.types + 300
    )


def _is_forgiving(problem: Problem) -> bool:
    """With more than two types, a forgiving rule that never ends strays too far by its rounding."""
    strays = problem.life.is_memoryless and len(problem.rows) > 2
    return problem.lifetime > FORGIVING_LIFE and not strays


def _coarsest_fits(problem: Problem, types: int) -> bool:
    return types * 3 ** (types - 1) <= most_nodes(problem, types) / 8


def grid_obstacle(problem: Problem) -> str | None:
    """Why no grid can serve a problem, if that is so."""
    types = len(problem.rows)
    if obstacle := lifetime_obstacle(problem.lifetime):
        return obstacle
    if not _coarsest_fits(problem, types):
        most = largest_that_fits(lambda n: _coarsest_fits(problem, n), types)
        return f"A belief grid over {types} worker types is too large; at most {most} fit."
    return None


@dataclass(frozen=True, eq=False)
class Attempt:
    """One round trip for some rewards. `bound` is proven for problem (14), per unit of mass, and
    `routing` is the controller's. The rest shapes the next grid: `errors` its levels, and `stakes`
    and `sweeps` its ages."""

    bound: float
    controller: Controller
    routing: Array
    errors: Errors
    stakes: Array
    sweeps: tuple[int, int]


class Refiner:
    """Passes on the present grid, and the step to the next one."""

    def __init__(self, problem: Problem, meter: Meter, team: Team) -> None:
        self.problem = problem
        self.lifetime = lifetime = problem.lifetime
        self.meter = meter
        self._team = team
        work = self.meter.left
        self._allowance = work * PASS_SHARE
        types = len(problem.rows)
        self._last_age = problem.life.horizon(TAIL)
        self._early = self._early_ages(MIN_EARLY_AGES, MIN_EARLY_AGES)
        nodes = min(
            FIRST_NODES * 4.0 ** (types - 1),
            most_nodes(problem, types) / 8,
            FIRST_MOVES / problem.jobs,
            work
            * FIRST_PASS_SHARE
            / problem.jobs
            / types
            / max(self._early.everywhere / SWEEPS, 1),
        )
        grid = BeliefGrid.covering(types, lifetime, nodes, _is_forgiving(problem)).nested()
        self._model = GridModel(problem, grid, team, work * FIRST_PASS_SHARE, self.meter)
        usual_ages = min(self._last_age, LIVES_WATCHED * lifetime, OLDEST)
        rising = np.geomspace(1, max(LAST_SNAPSHOT * usual_ages, 1), SNAPSHOTS)
        self._ages = sorted({0, *rising.astype(int).tolist()} - {self._last_age})
        self._slack = FIRST_SLACK
        self._pass_work = 0.0
        self._longest_step = FIRST_STEP
        self._hoped_gap = math.inf
        self.rounds = 0

    def resume(self, controller: Controller, solved: int, goal: float) -> None:
        """Start from the grid and the ages of a controller for another lifetime, if that is cheap
        enough. `goal` is the lifetime regret that may stay unproven."""
        grid = controller.grid.stretched(self.lifetime / solved, _is_forgiving(self.problem))
        model = self._model
        early = int(min(controller.changes[:, 0].max(initial=MIN_EARLY_AGES), self.lifetime))
        work = grid.nodes * model.node_work * (early + controller.settled)
        if work > self._allowance or grid.nodes > most_nodes(self.problem, grid.types):
            return
        self._model = GridModel(self.problem, grid, self._team, self._allowance, self.meter)
        self._early = self._early_ages(*[max(early, self._early.everywhere)] * 2)
        self._slack = SLACK_SHARE * goal
        self.rounds = 1

    @property
    def exhausted(self) -> bool:
        """Whether another attempt would go past the budget."""
        return self._pass_work > self.meter.left

    @property
    def lingering(self) -> bool:
        """Whether this grid has had its share of the budget, if finer ones are still to come."""
        return self._model.work > LINGERING * self._allowance

    def attempt(self, rewards: Array) -> Attempt:
        """A backward and a forward pass."""
        problem = self.problem
        lifetime = self.lifetime
        model = self._model
        before = self._model.work
        losses = Losses(problem, rewards)
        induced = backward(model, losses, self._early, self._slack, self._ages)
        run = forward(model, induced, losses, self._slack)
        self._pass_work = model.work - before
        self._latest = losses.now(0), induced.snapshots[0][1]
        bound = problem.reward_at(rewards, induced.regret)
        advice = Errors.of(model, induced, run, FAINTEST / lifetime), unsettled(model, induced, run)
        return Attempt(
            bound, run.controller, run.routing, *advice, (induced.sweeps, induced.edge_sweeps)
        )

    def prove(self, rewards: Array) -> float:
        """A bound alone, from a backward pass that may take all the work that is left."""
        model = self._model
        model.allowance = max(model.allowance, self.meter.left)
        induced = backward(model, Losses(self.problem, rewards), self._early, self._slack)
        return self.problem.reward_at(rewards, induced.regret)

    def refine(
        self, attempts: Sequence[tuple[float, Attempt]], gap: float, goal: float, passes: float
    ) -> bool:
        """Move toward a grid on which these weighted attempts would have the gap `goal`.

        False if so many passes on a finer grid are past the budget or the memory.
        """
        grid = self._model.grid
        work_left = self.meter.left
        self.rounds += 1
        affordable_growth = NEXT_GRID_SHARE * work_left / (passes * self._pass_work)
        trusted_growth = 3.0 * 2 ** (grid.types - 1)  # The estimate holds for about one halving.
        growth = min(affordable_growth, trusted_growth)
        growth = min(growth, most_nodes(self.problem, grid.types) / grid.nodes)
        if growth < MIN_GROWTH or grid.types == 1 or self.rounds > MAX_ROUNDS:
            return False

        if gap > self._hoped_gap:  # The error estimate missed something, so refine everywhere.
            self._longest_step *= STEP_CUT
        errors = Errors.mean([(weight, attempt.errors) for weight, attempt in attempts])
        relief = EXACT_RELIEF if grid.types > 2 else 1.0
        target = relief * self.lifetime * AIM * goal / GAP_PER_ERROR
        depth = (FORGIVING_DEPTH if grid.forgiving else DEPTH) - math.log(max(goal, gap / 100))
        costs = self._node_costs()
        room = growth * (costs @ grid.sizes.prod(axis=1) + len(grid.exact))
        room = min(room, trusted_growth * grid.nodes, most_nodes(self.problem, grid.types))
        exact = EXACT_SHARE * room if grid.types > 2 else 0
        finer, expected = refined(
            grid, errors, target, self._longest_step, depth, costs, room - exact
        )
        if exact:
            exact = min(exact, finer.nodes)
            temperature = HEAT * self.lifetime * gap
            finer = finer.with_exact(exact_beliefs(self._model, *self._latest, temperature, exact))
        shrink = min(GAP_PER_ERROR * max(target, expected) / relief / self.lifetime / gap, 1.0)
        self._hoped_gap = gap * min(DISAPPOINTMENT * shrink, LEAST_GAIN)
        next_goal = max(gap * shrink / GAP_PER_ERROR, min(goal, gap * shrink))
        self._slack = SLACK_SHARE * self.lifetime * next_goal

        self._pass_work = 0.0
        allowance = self._allowance / (2 if self.rounds == 1 else 1)
        del self._model  # Two models at once would double the peak memory.
        self._model = GridModel(self.problem, finer, self._team, allowance, self.meter)
        needs = [self._early_ages_for(attempt) for weight, attempt in attempts if weight >= HEAVY]
        self._early = EarlyAges(
            *np.max([self._early_ages_for(attempts[0][1]), *needs], axis=0).tolist()
        )
        return True

    def _node_costs(self) -> Array:
        """What a node of each box costs. The fewer types are left, the longer learning may last."""
        grid = self._model.grid
        ruled_out = ((grid.sizes == 1).sum(axis=1) - 1) * (not self.problem.life.quits)
        return np.asarray(max(self.lifetime / SWEEPS, 1) ** (ruled_out / max(grid.types - 2, 1)))

    def _early_ages_for(self, attempt: Attempt) -> EarlyAges:
        """The ages that need a rule of their own on the new grid, judging by this attempt."""
        lifetime = self.lifetime
        model = self._model
        ages = []
        needed = early_ages_needed(attempt.stakes, lifetime, 2 * self._slack)
        sizes = model.grid.nodes, model.on_edge.sum()
        for early, sweeps, nodes in zip(needed, attempt.sweeps, sizes, strict=True):
            saves_little = early + 2 * sweeps > EARLY_SHARE * lifetime
            affordable = SHORT_LIFE + int(model.allowance / (nodes * model.node_work))
            is_whole = saves_little or self._stand_in_fails(affordable)
            wanted = self._last_age if is_whole else max(early, MIN_EARLY_AGES)
            ages.append(min(wanted, affordable))
        return self._early_ages(*ages)

    def _stand_in_fails(self, affordable: int) -> bool:
        """Whether no fixed life stands in well for this one. For a Poisson life, that is suspected
        once a finer grid has disappointed, if every age can have its rule."""
        kind = self.problem.life.kind
        is_suspect = self._longest_step < FIRST_STEP and self._last_age <= affordable
        return kind == "observed" or (kind == "poisson" and is_suspect)

    def _early_ages(self, everywhere: int, on_edges: int) -> EarlyAges:
        """About so many, as far as the life leaves any choice."""
        life = self.problem.life
        if life.is_memoryless:
            return EarlyAges(0, 0)
        if life.quits or self._last_age <= SHORT_LIFE:
            return EarlyAges(self._last_age, self._last_age)
        on_edges = everywhere if life.kind == "observed" else max(everywhere, on_edges)
        return EarlyAges(min(everywhere, self._last_age), min(on_edges, self._last_age))
