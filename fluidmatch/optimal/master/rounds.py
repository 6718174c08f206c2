"""The search with a smooth engine: rounds on ever larger graphs, and proofs in between.

A round makes a new graph, and then tunes the rewards on it. The budget goes first to rounds, which
gain the most at first, and then to a few proofs, each with more rounds after it.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fluidmatch.optimal.columns import Mixture
from fluidmatch.optimal.master.base import Master, Proposal
from fluidmatch.optimal.master.loop import Loop
from fluidmatch.optimal.oracle import Response, Smooth


@dataclass(frozen=True)
class Schedule:
    """How the budget is divided between better policies and better bounds."""

    opening_levels: int = 9  # So many rounds come before any proof,
    opening_share: float = 0.75  # within this share of the work,
    climbing: float = 0.02  # and more for as long as each cuts the regret by this share.
    leap: int = 2  # With no proofs, a round is up to so many levels past the last.
    proof_growth: float = 4.0  # Each proof starts afresh, so the earlier ones cost a third as much.
    rounds_per_proof: int = 2  # A proof's beliefs guide these.
    round_share: float = 0.5  # One may cost this share of the proof, or a quarter of all so far.
    last_proof_share: float = 0.9  # Of what is left. One more round takes the rest.
    final_share: float = 0.6  # About how much of what is left will remain for the last proof
    guiding_proofs: float = 1e9  # The largest proof, where only the policy is wanted
    plain_proof_share: float = 0.05  # More work for a proof at p*, if no other has shown anything


@dataclass(frozen=True)
class Cooling:
    """How a round's choices sharpen, where the master itself proposes the rewards."""

    least_steps: int = 20  # The steps that a round may take, besides those for each job
    settled: float = 0.05  # Once the slack is this share of the temperature,
    factor: float = 4.0  # the choices get so much sharper,
    times: int = 2  # at most so often. Sharper ones would need a larger graph.


@dataclass(frozen=True)
class Pruning:
    """The policy holds the fewest graphs that lose little, since each takes memory."""

    loss: float = 2e-4  # As a share of the regret
    few_graphs: int = 16  # Past so many, it puts up with a loss that grows as this power of them.
    power: int = 8


SCHEDULE, COOLING, PRUNING = Schedule(), Cooling(), Pruning()


class Rounds:
    """On each graph the master proposes the rewards, and the choices cool as it settles."""

    STEPS_PER_JOB = 1.0

    def __init__(self, loop: Loop[Master, Smooth]) -> None:
        self.loop = loop
        self.master, self.oracle = loop.master, loop.oracle
        self.steps = COOLING.least_steps + int(self.STEPS_PER_JOB * self.oracle.problem.jobs)
        self._overhead = 1.0

    def affordable_level(self, work: float, levels: Sequence[int] = ()) -> int | None:
        """The first of some levels whose round takes no more work: by default the next, or else the
        present one again.

        That is judged by how the last rounds compared with their plain steps.
        """
        for level in levels or (self.oracle.level + 1, self.oracle.level):
            if self._overhead * self.oracle.graph_work(level, self.steps) <= work:
                return level
        return None

    def run(self, level: int, metered: bool = True) -> None:
        """One round. If `metered`, it ends once the effort is spent."""
        oracle = self.oracle
        spent_before = oracle.meter.spent
        proposal = self.first_proposal()
        oracle.temperature = self.temperature(level)
        self.tune(proposal, oracle.new_graph(level, proposal.rewards), metered)
        overhead = (oracle.meter.spent - spent_before) / oracle.graph_work(level, self.steps)
        self._overhead = (self._overhead + overhead) / 2

    def prove(self, proposal: Proposal, work: float) -> None:
        """Give the master ever lower bounds for one proposal."""
        for bound in self.oracle.bounds(proposal.rewards, work):
            self.loop.take(proposal, Response(bound=bound))

    def temperature(self, level: int) -> float:
        """How soft a new graph's choices are."""
        return self.oracle.usual_temperature(level) / self.oracle.warmth

    def first_proposal(self) -> Proposal:
        """The rewards for which a new graph is linked."""
        self.master.restart()
        return self.master.propose()

    def proposal_to_prove(self) -> Proposal:
        """The rewards at which a bound is likely to be lowest."""
        return self.master.centre

    def tune(self, proposal: Proposal, first: Response, metered: bool) -> None:
        """Take a new graph's first response, and the steps that follow on it."""
        master, oracle = self.master, self.oracle
        self.loop.take(proposal, first)
        coolings = 0
        for _ in range(self.steps):
            softness = oracle.temperature * oracle.scale * master.centre.scale
            if master.slack <= COOLING.settled * softness:
                coolings += 1
                oracle.temperature /= COOLING.factor
                master.restart()
            if coolings > COOLING.times:
                return
            self.loop.step()
            if metered and oracle.meter.left == 0:
                return


def graphs(rounds: Rounds, is_first: bool) -> Iterator[None]:
    """Rounds, with proofs between them if this is the solve's first engine."""
    master, oracle = rounds.master, rounds.oracle
    if not is_first:  # The first meshes' policies are poor, and may have led the centre astray.
        master.start_afresh()
    oracle.set_stakes(master.centre.rewards, (master.known - master.lower) / master.centre.scale)
    # Even where only the policy is wanted, proofs guide it. But they see little of a long life.
    if is_first and (oracle.meter.budget.proofs or oracle.warmth == 1):
        yield from _open(rounds)
        yield from _alternate(rounds)
    else:
        yield from _leap(rounds)
    # With many jobs and little effort, the graphs' prices are too rough to prove anything.
    if is_first and oracle.meter.budget.proofs and master.upper >= master.known:
        rounds.prove(master.start, SCHEDULE.plain_proof_share * oracle.meter.spent)


def pruned(master: Master, mixture: Mixture, deadline: float) -> Mixture:
    """A mixture of fewer graphs for each group that is nearly as good."""
    heaviest = [c for _, c in sorted(mixture, key=lambda pair: -pair[0]) if not c.lifelong]
    loss = PRUNING.loss * (master.known - master.lower)
    ranks = [sum(c.group == own.group for c in heaviest[:k]) for k, own in enumerate(heaviest)]
    count = 1
    while count <= max(ranks, default=0):
        began = time.monotonic()
        fewer = master.best_among([c for c, k in zip(heaviest, ranks, strict=True) if k < count])
        no_time_for_another = time.monotonic() - began > deadline - time.monotonic()
        enough = master.lower - loss * max(count / PRUNING.few_graphs, 1) ** PRUNING.power
        if fewer and (fewer[0] >= enough or no_time_for_another):
            return fewer[1]
        count *= 2
    return mixture


def _leap(rounds: Rounds) -> Iterator[None]:
    """Rounds alone, until the work is spent. Levels are skipped, since the last gains the most."""
    oracle = rounds.oracle
    level: int | None = 0
    while level is not None:
        rounds.run(level)
        yield
        ahead = range(oracle.level + SCHEDULE.leap, oracle.level - 1, -1)
        level = rounds.affordable_level(oracle.meter.left, ahead)


def _open(rounds: Rounds) -> Iterator[None]:
    master, meter = rounds.master, rounds.oracle.meter
    level = 0
    climbing = True
    while level < SCHEDULE.opening_levels or climbing:
        allowance = SCHEDULE.opening_share * (meter.spent + meter.left) - meter.spent
        affordable = rounds.affordable_level(allowance) if level > 0 else 0
        if affordable is None or (affordable < level and not climbing):
            return
        before = master.lower
        rounds.run(affordable)
        level = affordable + 1
        climbing = not master.lower - before <= SCHEDULE.climbing * (master.known - before)
        yield


def _alternate(rounds: Rounds) -> Iterator[None]:
    meter = rounds.oracle.meter
    growth = SCHEDULE.proof_growth
    largest = math.inf if meter.budget.proofs else SCHEDULE.guiding_proofs
    work = min(max(rounds.oracle.least_proof, meter.spent / 8), largest)
    is_last = False
    while not (is_last or rounds.oracle.proofs_at_limit):
        final = min(SCHEDULE.last_proof_share * meter.left, largest)
        # Size this proof so that a whole number of larger ones use up what is left.
        to_come = round(math.log(max(final / (2 * work), 1), growth))
        is_last = to_come == 0
        work = final if is_last else SCHEDULE.final_share * final / growth**to_come
        rounds.prove(rounds.proposal_to_prove(), work)
        for _ in range(SCHEDULE.rounds_per_proof):
            deserved = max(SCHEDULE.round_share * work, meter.spent / 4)
            level = rounds.affordable_level(min(deserved, meter.left / (1 if is_last else 8)))
            if level is not None:
                rounds.run(level)
        work *= growth
        yield
