"""
Learning the payoffs too
========================

The paper's platform knows each type's payoffs. This one starts with none, and refits them to
everyone's outcomes as it goes. We run it beside the planned policy, which knows them.
"""

import numpy as np

import fluidmatch as fm
from fluidmatch.simulation.plugin import Visit

market = fm.load_market("expert-novice")


class Learner:
    """Thompson sampling of the worker's type, in the market that was last fitted."""

    def __init__(self) -> None:
        self.log = []
        self.fitted = None
        self.next_fit = 4

    def observe(self, visit: Visit, job: str, outcome: int) -> None:
        self.log.append({"worker": visit.worker, "job": job, "success": outcome})

    def choose(self, visit: Visit) -> str | int:
        if visit.period >= self.next_fit:
            self.fitted = fm.fit(self.log, types=2, starts=5)
            self.next_fit *= 2
        if self.fitted is None:
            return visit.rng.choice(market.jobs)
        payoff = dict(zip(self.fitted.jobs, self.fitted.payoff.T, strict=True))
        belief = self.fitted.mass.copy()
        for job, won in visit.history:
            belief *= payoff[job] if won else 1 - payoff[job]
        kind = visit.rng.choice(2, p=belief / belief.sum())
        return int(np.argmax([payoff[job][kind] for job in market.jobs] - visit.prices))


learner = Learner()
policies = {"learner": learner, "thompson": "thompson", "planned": "planned"}
comparison = fm.compare(market, 20, policies, periods=400, warmup=40)
print(comparison)
comparison.plot().show()

# %%
# Its last fit is close to the truth, so it does about as well as Thompson sampling that knew the
# payoffs all along.

print(learner.fitted.payoff.round(2), learner.fitted.jobs)
assert abs(comparison.difference("learner", "thompson")[0]) < 0.01
