"""An assessment in plain words: the verdict, the recommendation and the size of a pilot."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from scipy.special import ndtri

from fluidmatch.assessment.gains import Terms
from fluidmatch.matcher.sequences import FEWEST, width
from fluidmatch.model.lifetime import mean_life
from fluidmatch.model.market import Market
from fluidmatch.simulation.queues import usual_buffer
from fluidmatch.support.arrays import CLEAR
from fluidmatch.support.counts import by_outcome
from fluidmatch.support.errors import largest_that_fits
from fluidmatch.support.text import counted

if TYPE_CHECKING:
    from fluidmatch.assessment.assessment import Assessment


POWER = 0.8
"""The usual chance that a pilot of the advised size shows the gain."""

KEPT_GAIN = 0.9
"""The share of the fluid model's gain that whole workers and real queues are counted on to keep."""

MOST_WORKERS = 10**15

WORDS = {
    "optimum": "the optimal policy",
    "as-logged": "the assignment as logged",
    "running-average": "a running average",
    "qualification-test": "a qualification test",
}


@dataclass(frozen=True)
class Pilot:
    """A trial of the recommended rule against ignoring outcomes, as `Assessment.matcher` runs it.
    Once `workers_per_arm` have each lived their whole lives, its report shows `gain` four times in
    five. Both are None if no pilot is advised."""

    workers_per_arm: int | None = None
    gain: float | None = None


def pilot_for(market: Market, terms: Terms, gain: float, variance: float) -> Pilot:
    """`variance` is that of one worker's pay a period under learning, which the replay measures.
    In the other arm she gets a fresh random job each period, which is the steadier way."""
    base, use = terms.ignoring(market)
    squares = (market.chances * market.outcome_earnings**2).sum(axis=2) @ use
    means = market.earnings @ use
    luck = market.prior @ (squares - means**2) / mean_life(terms.life)
    control = market.prior @ (means - market.prior @ means) ** 2 + luck
    more = gain * (base if terms.as_share else 1.0)
    life = mean_life(terms.life)
    # Prices keep about half of each queue's depth waiting, and those jobs have earned nothing yet.
    waiting = len(market.jobs) * usual_buffer(0) / 4 * base / max(use.sum(), 1e-9) / life

    def shortfall(size: int) -> float:
        times = width(2 * size * life * use.sum()) + ndtri(POWER)
        return times * math.sqrt((variance + control) / size) + waiting / size - KEPT_GAIN * more

    too_few = largest_that_fits(lambda size: shortfall(size) > 0, MOST_WORKERS)
    # The arms are drawn at random, so one may fall short of the fewest that a report needs.
    return Pilot(max(too_few + 1, 2 * FEWEST), gain)


def recommendation(found: Assessment) -> str:
    """What to do, in a sentence or two."""
    choice = found.recommended
    if choice == "optimum":
        return "Pilot the optimal policy. It leads every simple rule on held-out workers."
    if choice == "as-logged":
        return "Keep assigning jobs as you do. No other rule is shown to beat that."
    if choice:
        return f"Pilot {WORDS[choice]}. The optimal policy is not shown to beat this simple rule."
    if found.may_be_drift:
        return (
            "Do not start a pilot on these records. Success rates moved with the calendar, which "
            "could explain the gain. Assess a stretch of time in which they were steady."
        )
    if found.is_untested:
        return "Do not count on the gain yet. These records cannot check it, and a pilot could."
    return "Do not change how jobs are assigned. The records show no gain from learning."


def rule_in_words(found: Assessment) -> str:
    """What a recommended simple rule does as it was tuned, and what it gains. Otherwise nothing."""
    rule = found.rivals.get(found.recommended or "")
    if rule is None or found.recommended == "as-logged":
        return ""
    matches = counted(round(rule.policy.weight), "match", "matches")
    evidence = f"starts from everyone's, as if from {matches}"
    if found.recommended == "qualification-test":
        evidence = f"rests on her first {counted(rule.policy.counted, 'try', 'tries')} at it"
    return (
        "The rule gives a worker the job at which her average most exceeds a price, which rises as "
        f"that job runs short. Her average at a job {evidence}. On held-out workers it gains "
        f"{_with_error(found, rule.gain, rule.standard_error)}."
    )


def baseline_in_words(found: Assessment) -> str:
    """Why ignoring outcomes does not earn what the log's own matches did."""
    log, market, earnings = found.fit.log, found.fit.market, found.earnings
    what = "earn {:.3g} each on average" if market.has_money else "succeed {:.1%} of the time"
    what = "are rated {:.3g} on average" if market.is_graded and not market.has_money else what
    times = by_outcome(log.counts.sum(axis=0), len(log.values))
    logged = float((times * market.outcome_earnings).sum() / times.sum())
    return (
        f"The log's matches {what.format(logged)}, and those of ignoring outcomes "
        f"{what.format(earnings['before'] / max(earnings['matches'], 1e-300))}. Ignoring "
        "outcomes is not today's assignment, but the best that uses no outcomes. It fills the jobs "
        "that go best for a stranger first, up to the assumed capacities. The log has its own mix "
        "of jobs, and its workers who stay longest count for most."
    )


def verdict(found: Assessment) -> str:
    """The gain, then the rivals, and then any failed checks."""
    failed = [check.meaning for check in found.checks.values() if check.meaning]
    warning = ["The model does not fit the log in every way."] * bool(failed)
    return " ".join(filter(None, [_gain(found), _rivals(found), *warning, *failed, *found.caveats]))


def _gain(found: Assessment) -> str:
    replay, between = found.replay, found.gain_between
    promise = found.shown(found.gain) + " a worker a period" * (not found.is_share)
    if between:
        changed = ", which the time limit changed" * found.interval_was_cut
        promise += " (95% interval {} to {}{})".format(*map(found.shown, between), changed)
    if found.left_out and (replay is None or between is None):
        return f"The time limit left no room to check the gain of {promise} that was found."
    if found.gain < found.least_gain:
        return "The records show no gain from learning: in the fitted market it adds nothing."
    if found.may_be_drift and found.drift_gain is not None:
        return (
            f"The fit promises a gain of {promise}. Workers who are all alike would seem to give "
            f"{found.shown(found.drift_gain)}, by the calendar alone."
        )
    if replay is None or between is None:
        return f"The fit promises a gain of {promise}, which could not be checked."
    if found.is_untested:
        return (
            f"The fit promises a gain of {promise}. The replay cannot tell, since {replay.doubt}."
        )
    own = (
        f"outcomes give {_with_error(found, replay.gain, replay.standard_error)} (standard error)."
    )
    if not found.shows_gain:
        held_out = f", and held-out workers' own {own}" if not replay.doubt else "."
        return (
            "The records show no gain from learning that chance could not explain. The fit "
            f"promises {promise}{held_out}"
        )
    text = (
        f"Learning would gain about {promise} over ignoring outcomes. Held-out workers' own {own}"
    )
    if found.fit.market.has_money and found.is_share:
        text += f" In money, the promise is {found.gain_per_worker:.3g} a worker a period."
    is_less = replay.gain + CLEAR * replay.standard_error < between[0]
    return text + " That is less than the promise, so count on the lower figure." * is_less


def _rivals(found: Assessment) -> str:
    name = found.best_rival
    if name is None or (found.recommended is None and not found.shows_gain):
        return ""
    rival = found.rivals[name]
    text = (
        f"The best simple rule is {WORDS[name]}, which gains "
        f"{_with_error(found, rival.gain, rival.standard_error)}. The optimum's lead over it is "
        f"{_with_error(found, rival.lead, rival.lead_error)}"
    )
    return f"{text}." if found.recommended == "optimum" else f"{text}, so use the simple rule."


def _with_error(found: Assessment, gain: float, error: float) -> str:
    return f"{found.shown(gain)} ± {found.shown(error)}"
