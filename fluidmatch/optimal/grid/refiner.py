"""A sequence of belief grids within a budget of work, each shaped by the passes on the last."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.grid.backward import backward
from fluidmatch.optimal.grid.epochs import Calendar, first_grid
from fluidmatch.optimal.grid.errors import Errors, refined
from fluidmatch.optimal.grid.forward import Forward, forward, look_ages
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.optimal.problem import Losses, Problem, lifetime_obstacle
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.support.resources import memory_left


class MEMORY:
    """What the grids may take."""

    most: Final = 2 * 10**9
    share: Final = 0.7  # Of what is free. Policies need the rest.
    first: Final = 1 / 8  # The first grid may have this share of the nodes that fit.


class FIRST:
    """The first grid only shows where to refine."""

    nodes: Final = 40  # It has so many with one type. Each other multiplies them
    per_type: Final = 3.0  # by this.
    moves: Final = 3e5  # It has no more nodes times jobs,
    share: Final = 1 / 400  # and a pass on it takes about this share of the budget at most.
    slack: Final = 0.02  # The regret that cutting its sweeps and lives short may lose


class PASSES:
    """How the work is shared among them. Costs are for one node, in steps back by one age."""

    share: Final = 1 / 12  # A grid that is only a step may take this share of the budget,
    least: Final = 2e8  # and half of the grids' work so far, or else this much.
    overrun: Final = 1.5  # So may one pass, or else so many times what was planned for it.
    next_grid: Final = 0.75  # Those on the next grid may take this much of the work that is left.
    set_up: Final = 180.0  # The cost of each job's moves, and of judging their errors
    forward: Final = 2.0  # That of a step forward


class GROWTH:
    """How much finer the next grids are. Errors are regrets over a life."""

    least: Final = 1.15  # Fewer added nodes are not worth the set-up.
    trusted: Final = 1.7  # The errors' estimate holds up to about this growth,
    one_axis: Final = 4.0  # or so many times as much with two types, and less so with more.
    most_rounds: Final = 40
    aim: Final = 0.7  # It is rough, so aim this far inside the goal, and always cut this much.
    gap_per_error: Final = 3.0  # A grid's gap is about this many times what its bound hides,
    surprise: Final = 2.0  # unless it proves to be over so many times that.
    slack: Final = 0.07  # Cutting sweeps and lives short may lose this share of the next gap.


def most_nodes(problem: Problem, types: int) -> float:
    """The largest grids that fit in memory: their moves, cells, losses, masses and snapshots."""
    moves = 24 * problem.jobs * (problem.outcomes * types + 2)
    node_bytes = moves + 32 * problem.types + 2**types + 400
    return min(MEMORY.most, MEMORY.share * memory_left()) / node_bytes


def _coarsest_fits(problem: Problem, types: int) -> bool:
    return types * 3 ** (types - 1) <= MEMORY.first * most_nodes(problem, types)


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
    """One round trip for some rewards. `bound` is proven for problem (14), per unit of mass."""

    bound: float
    run: Forward
    sweeps: int


Attempts = Sequence[tuple[float, Attempt]]
"""Some attempts, with weights that add up to 1."""


class Refiner:
    """Passes on the present grids, and the step to the next ones.

    Where only bounds are wanted, the grids follow the bound's own workers. Those rule a type out
    far sooner than a controller dares to, so the same bound takes a few times fewer nodes.
    """

    def __init__(
        self, problem: Problem, meter: Meter, team: Team, has_policies: bool = True
    ) -> None:
        self._has_policies = has_policies
        self.problem = problem
        self.meter = meter
        self._team = team
        self._most = PASSES.share * meter.left
        self._calendar = calendar = Calendar.of(problem.life)
        types = len(problem.rows)
        work = FIRST.share * meter.left
        nodes = min(
            FIRST.nodes * FIRST.per_type ** (types - 1),
            MEMORY.first * most_nodes(problem, types),
            FIRST.moves / problem.jobs,
            work / (problem.outcomes * types * calendar.early),
        )
        grid = first_grid(types, problem.lifetime if has_policies else 1, nodes)
        self._model = GridModel(problem, dict.fromkeys(calendar.firsts, grid), team, work, meter)
        self._slack = FIRST.slack
        self._pass_work = self._earlier_work = 0.0
        self.rounds = 0

    @property
    def _share(self) -> float:
        """The work that a grid may take, if finer ones are to come."""
        return min(self._most, max(PASSES.least, (self._earlier_work + self._model.work) / 2))

    @property
    def exhausted(self) -> bool:
        """Whether another attempt would go past the budget."""
        return self._pass_work > self.meter.left

    @property
    def lingering(self) -> bool:
        """Whether this grid has had its share of the budget, if finer ones are still to come."""
        return self._model.work > self._share

    def attempt(self, rewards: Array) -> Attempt:
        """A backward and a forward pass."""
        model = self._model
        before = model.pass_work
        losses = Losses(self.problem, rewards)
        induced = backward(model, losses, self._calendar.early, self._slack, look_ages(model))
        run = forward(model, induced, losses, self._slack, not self._has_policies)
        self._pass_work = model.pass_work - before
        return Attempt(self.problem.reward_at(rewards, induced.regret), run, induced.sweeps)

    def refine(self, attempts: Attempts, gap: float, goal: float, passes: float) -> bool:
        """Move toward grids on which these attempts would have the gap `goal`, and not `gap`.

        False if so many passes on finer grids are past the budget or the memory.
        """
        problem, latest = self.problem, attempts[0][1]
        grids = [epoch.grid for epoch in self._model.epochs]
        nodes = np.array([grid.nodes for grid in grids])
        step_work = self._pass_work / (_steps(self._calendar, latest) @ nodes)
        set_up = PASSES.set_up * problem.jobs * self._model.span

        def costs(calendar: Calendar) -> Array:
            """Of a node in each of the present grids. The last one also serves any added epoch."""
            each = set_up + passes * step_work * _steps(calendar, latest)
            return np.add.reduceat(each, np.arange(len(grids)))

        self.rounds += 1
        types, budget = len(problem.rows), PASSES.next_grid * self.meter.left
        trusted = GROWTH.trusted * GROWTH.one_axis ** (1 / max(types - 1, 1) ** 2)
        most = min(trusted, most_nodes(problem, types) / nodes.sum())
        growth = min(most, budget / (costs(self._calendar) @ nodes))
        if growth < GROWTH.least or types == 1 or self.rounds > GROWTH.most_rounds:
            return False

        gap, goal = problem.lifetime * gap, problem.lifetime * goal
        parts = Errors.by_epoch(self._model, [(weight, a.run) for weight, a in attempts])
        hidden = sum(float(part.hidden.sum()) for part in parts)
        target = GROWTH.aim * goal / GROWTH.gap_per_error
        errors = [p.weighed(hidden, target) if self._has_policies else p.hidden for p in parts]
        total = sum(float(own.sum()) for own in errors)
        target = min(target, GROWTH.aim * total * min(GROWTH.surprise * goal / gap, 1))

        missed = sum(weight * self._calendar.missed(a.run.looks) for weight, a in attempts)
        if missed > GROWTH.slack * max(goal, hidden):
            longer = self._calendar.extended()
            if (affordable := budget / (costs(longer) @ nodes)) > 2 * GROWTH.least:
                self._calendar, growth = longer, min(most, affordable)

        prices = costs(self._calendar)
        finer, expected = refined(grids, errors, prices, target, (growth - 1) * prices @ nodes)
        self._slack = GROWTH.slack * max(goal, min(gap, hidden) * expected / max(total, 1e-300))
        planned = float((prices - set_up) @ [grid.nodes for grid in finer]) / passes
        allowance = max(self._share, PASSES.overrun * planned)
        by_age = dict(zip(self._calendar.firsts, [*finer, finer[-1]], strict=False))
        self._earlier_work += self._model.work
        self._model = GridModel(problem, by_age, self._team, allowance, self.meter)
        self._pass_work = 0.0
        return True


def _steps(calendar: Calendar, like: Attempt) -> Array:
    """What a pass like that one would cost for a node of each epoch."""
    lived = like.run.looks[-1].age
    back = np.diff([*calendar.firsts, calendar.early + like.sweeps * (not calendar.is_whole)])
    onward = np.diff(np.minimum([*calendar.firsts, lived], lived))
    return np.asarray(1 + back + PASSES.forward * onward)
