"""The bound for two types and a slow job: by `stencil.py`, or in a longer life by `stages.py`."""

from __future__ import annotations

import math

import numpy as np

from fluidmatch.optimal.budget import Meter
from fluidmatch.optimal.grid.beliefs import BeliefGrid
from fluidmatch.optimal.grid.model import GridModel
from fluidmatch.optimal.problem import Problem
from fluidmatch.optimal.two_types.even_levels import even_grid, fine_spacing, slow_starts
from fluidmatch.optimal.two_types.stages import staged_regret
from fluidmatch.optimal.two_types.stencil import stencil_regret, stencil_work
from fluidmatch.support.arrays import Array
from fluidmatch.support.compiled import Team

MOST_STENCIL_WORK = 5e9
"""Past this, crossing a life in stages costs less than taking each period."""

ROUGH_NOISE = 0.05
"""A grid this rough shows at which beliefs the slow job is used."""

STAGES_SHARE, SLACK_SHARE = 0.12, 0.04
"""The shares of the allowed gap for long stages, and for stopping their iterations."""

NOISE_SHARE = 0.6
"""Noise hides about its own share of the regret, so it gets this share of the allowed gap."""

TRIAL_STAGES, MAX_STAGES = 8, 400
"""The first proof tries one stage and then so many, which shows how many are needed."""

FIRST_NODE_WORK = 2e5
"""A guess at the first proof's cost for each node. Later guesses are the last proof's cost."""


class SlowBound:
    """A series of proofs, each of which learns from the last what it will need."""

    def __init__(self, problem: Problem, slow: int, meter: Meter, team: Team) -> None:
        self._problem = problem
        self._slow = slow
        self._meter = meter
        self._team = team
        self._one_stage_error: float | None = None
        self._node_work = FIRST_NODE_WORK
        self._last_regret = 0.0

    def prove(self, rewards: Array, noise: float, goal: float) -> float:
        """A bound on the reward per period, meant to be within `goal` of the best policy's.

        `noise` is the most for `even_grid`.
        """
        problem = self._problem
        lifetime = problem.lifetime
        gaps = problem.gaps(rewards)
        allowed = lifetime * goal
        noise = min(noise, NOISE_SHARE * allowed / max(self._last_regret, 1e-300))
        spacing = fine_spacing(problem, self._slow, noise)
        if stencil_work(problem, spacing) <= min(MOST_STENCIL_WORK, self._meter.left):
            self._last_regret = stencil_regret(problem, gaps, spacing, self._meter)
        else:
            self._last_regret = self._by_stages(gaps, noise, allowed)
        return problem.reward_at(rewards, self._last_regret)

    def _by_stages(self, gaps: Array, noise: float, allowed: float) -> float:
        """A lower bound on the lifetime regret, which is 0 if the budget has no room for more."""
        problem = self._problem
        lifetime = problem.lifetime
        rough = even_grid(problem, self._slow, ROUGH_NOISE, np.full(2, np.inf))
        _, rule = staged_regret(self._model(rough), gaps, lifetime, 1, allowed)
        grid = even_grid(problem, self._slow, noise, slow_starts(problem, rough, rule))
        if self._node_work * grid.nodes > self._meter.left:  # Fewer stages would save little.
            return 0.0
        model = self._model(grid)

        def regret(stages: int) -> float:
            slack = SLACK_SHARE * allowed
            return staged_regret(model, gaps, lifetime, stages, slack, self._meter.left)[0]

        if self._one_stage_error is None:
            in_one_stage = regret(1)
            least = regret(TRIAL_STAGES)
            self._one_stage_error = least - in_one_stage
        else:
            needed = math.ceil(self._one_stage_error / (STAGES_SHARE * allowed))
            least = regret(int(np.clip(needed, 1, MAX_STAGES)))
        self._node_work = model.work / grid.nodes
        return least

    def _model(self, grid: BeliefGrid) -> GridModel:
        return GridModel(self._problem, {0: grid}, self._team, meter=self._meter)
