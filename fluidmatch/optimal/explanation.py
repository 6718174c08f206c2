"""A policy in words, worked out by calling it and by evaluating it over its first periods."""

from __future__ import annotations

import textwrap
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from fluidmatch.dynamics.evaluate import evaluate
from fluidmatch.dynamics.policy import told
from fluidmatch.model.groups import Group, group_prior, groups_of
from fluidmatch.model.lifetime import Lifetime, as_lifetime
from fluidmatch.model.market import Market
from fluidmatch.support.arrays import Array
from fluidmatch.support.text import counted, listed, number, printable, some_of

if TYPE_CHECKING:
    from fluidmatch.optimal.results import Result

STREAK = 40
"""A streak of wins or losses is followed for at most so many periods."""

MOST_RUNS, MOST_ACTIONS, MOST_TYPES, MOST_GROUPS = 3, 3, 8, 3
"""So that it fits a screen: the changes of job in a streak, and the entries of a list."""

RARE = 0.005
"""A smaller share is not mentioned."""

LATE = 0.9
"""What a type ends up doing is what she does from this share of a usual life to its end."""

LONGEST_WIDE = 3000
"""With any life but the paper's, a policy is followed age by age, so for at most so long."""

SETTLED = 0.9
"""Workers are sorted once this share of them do what their type ends up doing."""


def _periods_until(result: Result, age: int) -> Array:
    """`[type, action]`: the periods before an age, for a worker whose life is that long."""
    if age == 0:
        return np.zeros(result.routing.shape)
    life = Lifetime.fixed(age, as_lifetime(result.lifetime).quit or None)
    return age * evaluate(result.market, result.policy, life).routing


def explanation(result: Result) -> str:
    """A result's policy in words, in at most a screen of text."""
    market = result.market
    life = as_lifetime(result.lifetime)
    usual = round(life.mean) if life.is_papers else min(round(life.mean), LONGEST_WIDE)
    late = min(int(LATE * usual), usual - 1)
    late_periods = _periods_until(result, usual) - _periods_until(result, late)
    streaks = "the lowest grade", "the highest grade"
    worst, best = (f"gets {x}" for x in streaks) if market.is_graded else ("loses", "wins")
    possible = np.flatnonzero((market.prior @ market.chances.sum(axis=1)) > 0)
    by_value = possible[np.argsort(market.values[possible], kind="stable")].tolist()
    lowest, highest = (by_value[0], by_value[-1]) if market.is_graded else (0, 1)
    when = f"period {usual:,}" if late + 1 == usual else f"periods {late + 1:,} to {usual:,}"
    lines = [f"The policy at N = {result.lifetime:,}, in words:"]
    groups = sorted(groups_of(market), key=lambda group: -market.mass[group.types].sum())
    for group in groups[:MOST_GROUPS]:
        first = np.asarray(told(result.policy, group.name)([]), dtype=float)
        whose = f" of the group {_short(group.name)}" if group.name else ""
        indent = "  " * bool(group.name)
        lines.append(f"A new worker{whose} gets {_mix(market.actions, first)}.")
        if len(group.jobs):
            lines.append(f"{indent}If she always {best}: {_streak(result, group, highest)}.")
            lines.append(f"{indent}If she always {worst}: {_streak(result, group, lowest)}.")
    if others := groups[MOST_GROUPS:]:
        lines.append(f"That leaves out {counted(len(others), 'smaller group')}.")
    lines += [
        _sorting(result, _shares(late_periods), late),
        f"What each type ends up doing, in {when}:",
        *_endings(market, late_periods / (usual - late)),
        *_costs(result),
    ]
    wrapped = (textwrap.fill(line, 100, subsequent_indent="    ") for line in lines if line)
    return printable("\n".join(wrapped))


def _endings(market: Market, late_routing: Array) -> list[str]:
    """What the commonest types do late in life, and how many of them are still there."""
    arriving = [i for i in np.argsort(-market.mass, kind="stable") if market.mass[i] > 0]
    lines = []
    for i in sorted(arriving[:MOST_TYPES]):
        left = late_routing[i].sum()
        who = market.workers[i] + f" ({left:.0%} have not quit)" * bool(RARE <= left < 1 - RARE)
        doing = _mix(market.actions, late_routing[i] / left) if left >= RARE else None
        lines.append(f"  {who}: {doing or f'over {1 - RARE:.1%} have quit by then'}")
    if others := arriving[MOST_TYPES:]:
        share = market.prior[others].sum()
        lines.append(f"  and {counted(len(others), 'other type')}, {share:.0%} of the arrivals")
    return lines


def _shares(periods: Array) -> Array:
    """Each type's share of periods on each action, among those who have not quit."""
    totals = periods.sum(axis=1, keepdims=True)
    return np.divide(periods.clip(min=0), totals, out=np.zeros(periods.shape), where=totals > 1e-9)


def _short(name: str) -> str:
    return name if len(name) <= 20 else name[:19] + "…"


def _mix(actions: tuple[str, ...], chances: Array) -> str:
    order = [a for a in np.argsort(-chances, kind="stable").tolist() if chances[a] >= RARE]
    order = order or [int(chances.argmax())]
    if chances[order[0]] > 1 - RARE:
        return _short(actions[order[0]])
    rest = 1 - chances[order[:MOST_ACTIONS]].sum()
    parts = [f"{_short(actions[a])} ({chances[a]:.0%})" for a in order[:MOST_ACTIONS]]
    return listed(parts + [f"others ({rest:.0%})"] * bool(rest >= RARE))


def _streak(result: Result, group: Group, outcome: int) -> str:
    """Her likeliest actions, if every job ends in one outcome."""
    market = result.market
    life = as_lifetime(result.lifetime)
    sure_to_quit = life.staying(len(market.values))[outcome] == 0
    history: list[tuple[str, int]] = []
    policy = told(result.policy, group.name)
    types_left = group_prior(market, group) > 0
    random = False
    ending = ""
    while len(history) < min(life.longest, STREAK) and not ending:
        chances = np.asarray(policy(history), dtype=float)
        action = int(chances.argmax())
        random |= chances[action] < 1 - RARE
        works = action < len(market.jobs)
        history.append((market.actions[action], outcome * works))
        if works:
            types_left &= market.chances[:, action, outcome] > 0
            ending = ", and she quits" * bool(sure_to_quit)
            ending = ending if types_left.any() else ", where that cannot happen"
    runs = [(name, len(list(run))) for name, run in groupby(job for job, _ in history)]
    parts = [f"{_short(name)} for {counted(length, 'period')}" for name, length in runs]
    last = runs[-1][0]
    if ending:
        parts[-1] = _short(last) + ending
    elif len(history) < life.longest:
        parts[-1] = f"{_short(last)} until period {len(history)} at least"
    elif last == market.actions[-1]:
        parts[-1] = "she is let go"
    else:
        staying = "as long as she stays" if life.quits else "the rest of her life"
        parts[-1] = f"{_short(last)} for {staying}"
    if len(parts) > MOST_RUNS + 1:
        parts[MOST_RUNS - 1 : -1] = [f"{len(parts) - MOST_RUNS} other spells"]
    return "most often " * bool(random) + ", then ".join(parts)


def _sorting(result: Result, final: Array, late: int) -> str:
    """When most workers do what their types end up doing."""
    prior = result.market.prior
    if not (prior @ final).any():
        return ""
    start = 0
    before = _periods_until(result, 0)
    while start < late:
        end = min(max(start * (2 if start < 64 else 8), 1), late)
        after = _periods_until(result, end)
        work = prior * (after - before).sum(axis=1)  # Only those who have not quit do any.
        as_in_the_end = np.minimum(_shares(after - before), final).sum(axis=1)
        if work @ as_in_the_end >= SETTLED * work.sum() > 0:
            when = f"period {end:,}" if end == start + 1 else f"periods {start + 1:,} to {end:,}"
            return f"By {when}, {SETTLED:.0%} of the work goes to each type as it does in the end."
        start, before = end, after
    return "The work of each type goes on changing for most of a life." * (late > 0)


def _costs(result: Result) -> list[str]:
    known = result.known_types
    lost = known.value - result.payoff_rate
    share = f", or {lost / known.value:.2%} of V*" if known.value > 0 else ""
    each = lost * as_lifetime(result.lifetime).mean / result.market.total_mass
    prices = getattr(result, "prices", None)
    if prices is None or hasattr(result, "duals"):  # Those are the prices of another objective.
        return [f"It earns {number(lost, 3)} a period less than the most with known types{share}."]
    lines = [
        f"Learning costs {number(lost, 3)} a period{share}: {number(each, 3)} for each worker."
    ]
    priced = [j for j in np.argsort(-prices).tolist() if prices[j] > 1e-6 * known.unit]
    scarce = [f"{_short(result.market.jobs[j])} {number(prices[j], 3)}" for j in priced]
    return lines + [f"Scarce jobs, with their shadow prices: {some_of(scarce, 5)}."] * bool(scarce)
