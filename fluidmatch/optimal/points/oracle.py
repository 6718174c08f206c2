"""The points engine: a proven bracket for any market.

The policy comes from point-based value iteration (Pineau, Gordon and Thrun, 2003). Each node of a
policy graph has an α-vector, which is what each type loses from there on. With g(i, a) what type i
loses on action a against her best, a node at the belief b takes the action with the least b · α in

    α(i) = g(i, a) + Σ_o P(o, and she stays | i, a) α_o(i),

where α_o is the next age's best vector for the belief after o. The graph is a real policy whatever
its beliefs are, and its routing is computed exactly.

The bound is an information relaxation. Telling the platform a small group that holds the worker's
type can only lower its regret, and within a group a grid gives a lower bound. `frontier.py` puts
off that gift, by expanding the likeliest counts of outcomes exactly.

This file divides the budget between better policies and better bounds.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator

from fluidmatch.dynamics.policy import Policy
from fluidmatch.market import Market
from fluidmatch.optimal.columns import Mixture, lifelong_shares
from fluidmatch.optimal.graphs import joined, routing_of
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.master.capacities import CapacityMaster
from fluidmatch.optimal.master.newton import NewtonRounds
from fluidmatch.optimal.master.rounds import Rounds
from fluidmatch.optimal.oracle import Oracle, Response, Step
from fluidmatch.optimal.points.bound import Prover
from fluidmatch.optimal.points.graph import PointsModel
from fluidmatch.optimal.policy.graph import GraphPolicy
from fluidmatch.optimal.problem import Losses
from fluidmatch.support.arrays import Array

OPENING_LEVELS, OPENING_SHARE = 9, 0.75
"""The first rounds gain the most, so they come before any proof, within this share of the work."""

CLIMBING = 0.02
"""The opening goes on for as long as each round cuts the regret by this share."""

FIRST_PROOF, PROOF_GROWTH = 4e7, 4.0
"""Each proof starts afresh, so the earlier ones cost a third of the last."""

ROUNDS_PER_PROOF, ROUND_SHARE = 2, 0.5
"""After a proof come so many rounds. One may cost this share of it, or a quarter of all so far."""

LAST_PROOF_SHARE = 0.9
"""The last proof takes this share of what is left, and one more round the rest."""

FINAL_SHARE = 0.6
"""About how much of the work that is left will remain for the last proof."""

GUIDING_PROOFS = 1e9
"""The largest proof, where only the policy is wanted."""

PLAIN_PROOF_SHARE = 0.05
"""With many jobs and little effort, the graphs' prices are too rough to prove anything. Then this
share more work goes to a proof at p*."""

TYPICAL_BELIEFS, TYPICAL_AGES = 600, 25
"""A proof's groups are chosen to suit so many beliefs, drawn from so many first ages."""

PRUNING_LOSS, FEW_GRAPHS = 2e-4, 16
"""The policy holds the fewest graphs that lose under this share of the stakes. Past so many
graphs it puts up with much more, since each takes memory."""


class PointsOracle(Oracle):
    """A column's policy is its `GraphChoices`."""

    name = "points"
    exact = False
    WORK = 6e10
    """One or two minutes on two cores."""
    AIM = 0.95

    _rounds: Rounds | None = None

    def best_response(self, proposal: Proposal) -> Response:
        assert self._rounds is not None
        return self._rounds.respond(proposal)

    def steps(self, master: Master) -> Iterator[Step]:
        model = PointsModel(self.problem, self._stakes(master), self.team, self.meter)
        if isinstance(master, CapacityMaster):
            rounds: Rounds = NewtonRounds(model, master)
        else:
            rounds = Rounds(model, master)
        self._rounds = rounds
        prover = Prover(model)
        yield from self._opening(rounds)
        yield from self._alternating(rounds, prover)
        if self.meter.budget.proofs and master.upper >= master.known:
            work = PLAIN_PROOF_SHARE * self.meter.spent
            yield from self._proof(rounds, prover, master.start, work)

    def polishing_steps(self, master: Master) -> Iterator[Step]:
        if rounds := self._rounds:
            rounds.master = master
            rounds.metered = False
            yield from rounds.steps(max(rounds.planner.level, 0))

    def compact(self, master: Master, mixture: Mixture) -> Mixture:
        heaviest = [c for _, c in sorted(mixture, key=lambda pair: -pair[0]) if not c.lifelong]
        loss = PRUNING_LOSS * (master.known - master.lower)
        count = 1
        while count < len(heaviest):
            began = time.monotonic()
            fewer = master.best_among(heaviest[:count])
            no_time_for_another = time.monotonic() - began > self.meter.budget.seconds_left
            enough = master.lower - loss * max(count / FEW_GRAPHS, 1) ** 8
            if fewer and (fewer[0] >= enough or no_time_for_another):
                return fewer[1]
            count *= 2
        return mixture

    def policy(self, mixture: Mixture, market: Market, prices: Array) -> tuple[Policy, Array]:
        self.meter.finish()
        graphs = [(w, c.policy.replay().part()) for w, c in mixture if not c.lifelong]
        controller = joined(
            lifelong_shares(mixture, len(market.actions)), graphs, self.problem.outcomes
        )
        if isinstance(self._rounds, NewtonRounds):
            prices = self._rounds.master.unit * self._rounds.steady_prices
        policy = GraphPolicy(market, self.problem.user_lifetime, prices, controller)
        return policy, routing_of(controller, self.problem)[0]

    def _stakes(self, master: Master) -> float:
        """About what learning can gain in a period, in the units of the rewards."""
        centre = master.centre
        lifelong = Losses(self.problem, centre.rewards).for_life(0)
        without_learning = (self.problem.prior @ lifelong).min() / self.problem.life.mean
        return max(float(without_learning), (master.known - master.lower) / centre.scale)

    def _opening(self, rounds: Rounds) -> Iterator[Step]:
        meter = self.meter
        master = rounds.master
        level = 0
        climbing = True
        while level < OPENING_LEVELS or climbing:
            allowance = OPENING_SHARE * (meter.spent + meter.left) - meter.spent
            affordable = _affordable_level(rounds, allowance) if level > 0 else 0
            if affordable is None or (affordable < level and not climbing):
                return
            before = master.lower
            yield from rounds.steps(affordable)
            level = affordable + 1
            climbing = not master.lower - before <= CLIMBING * (master.known - before)

    def _alternating(self, rounds: Rounds, prover: Prover) -> Iterator[Step]:
        meter = self.meter
        largest = math.inf if meter.budget.proofs else GUIDING_PROOFS
        work = min(max(FIRST_PROOF, meter.spent / 8), largest)
        last = False
        while not (last or prover.at_limit):
            final = min(LAST_PROOF_SHARE * meter.left, largest)
            # Size this proof so that a whole number of larger ones use up what is left.
            to_come = round(math.log(max(final / (2 * work), 1), PROOF_GROWTH))
            last = to_come == 0
            work = final if last else FINAL_SHARE * final / PROOF_GROWTH**to_come
            yield from self._proof(rounds, prover, rounds.proposal_to_prove(), work)
            for _ in range(ROUNDS_PER_PROOF):
                deserved = max(ROUND_SHARE * work, meter.spent / 4)
                level = _affordable_level(rounds, min(deserved, meter.left / (1 if last else 8)))
                if level is not None:
                    yield from rounds.steps(level, prover.hints)
            work *= PROOF_GROWTH

    def _proof(
        self, rounds: Rounds, prover: Prover, proposal: Proposal, work: float
    ) -> Iterator[Step]:
        """Ever lower bounds for one proposal."""
        beliefs = rounds.planner.typical_beliefs(TYPICAL_BELIEFS, TYPICAL_AGES)
        for regret in prover.prove(Losses(self.problem, proposal.rewards), beliefs, work):
            bound = self.problem.reward_at(proposal.rewards, regret)
            yield Step.ready(proposal, Response(bound=bound))


def _affordable_level(rounds: Rounds, work: float) -> int | None:
    """The next level, or else the present one again, if a round there takes no more work."""
    levels = rounds.planner.level + 1, rounds.planner.level
    return next((level for level in levels if rounds.work(level) <= work), None)
