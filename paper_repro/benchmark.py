"""Sections 3 to 5 with known types: Fig. 1, Fact 1, difficult pairs, Lemma A.6, Proposition D.2."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

import fluidmatch as fm
from paper_repro.claims import Finding, numbers

FIG_1 = fm.load_market("expert-novice")


def figure_1() -> Finding:
    known, goals = fm.solve_known_types(FIG_1), fm.learning_goals(FIG_1)
    flows = (FIG_1.mass[:, None] * known.routing[:, :2]).ravel()
    pairs = [f"{FIG_1.workers[i]} from {FIG_1.workers[k]}" for i, k in np.argwhere(goals.strong)]
    return Finding(
        "Fig. 1: routing, prices and learning goals",
        "flows 0.1, 0.4, 0.5, 0; prices 0.1, 0; tell expert from novice",
        f"flows {numbers(flows)}; prices {numbers(known.prices)}; tell {', '.join(pairs)}",
        "LP (11)-(13), exact",
        np.allclose([*flows, *known.prices], [0.1, 0.4, 0.5, 0, 0.1, 0])
        and pairs == ["expert from novice"],
    )


def fact_1() -> Finding:
    binding = [k for k in map(fm.solve_known_types, fm.random_markets(100)) if k.full.any()]
    split = sum(((known.routing > 1e-9).sum(axis=1) > 1).any() for known in binding)
    return Finding(
        "Fact 1: if a capacity binds, some type is split between jobs",
        "always",
        f"in {split} of {len(binding)} markets with a binding capacity",
        "100 random markets; idle counts as a job",
        0 < split == len(binding),
    )


def naive_tie_breaking() -> Finding:
    results = {
        ties: [fm.evaluate(FIG_1, fm.Greedy(FIG_1, ties=ties), n) for n in (40, 160)]
        for ties in ("uniform", "first", "last")
    }
    harm = {t: [sum(r.overused.values()) or r.regret for r in rs] for t, rs in results.items()}
    kinds = {t: "regret" if rs[-1].feasible else "excess demand" for t, rs in results.items()}
    return Finding(
        "Section 4.3: fixed prices with naive tie-breaking fail",
        "a broken capacity, or regret Ω(1)",
        "; ".join(f"{ties}: {kinds[ties]} {numbers(harm[ties])}" for ties in harm),
        "Greedy at p* on Fig. 1, N = 40 and 160, exact",
        all(late > max(0.01, early / 2) for early, late in harm.values()),
    )


def difficult_pairs() -> Finding:
    def agrees(market: fm.Market) -> tuple[bool, bool]:
        goals = fm.learning_goals(market)
        hard = [worker in dict(goals.difficult_pairs) for worker in market.workers]
        return hard == list(goals.type_constants > 1e-12), any(hard)

    # Coarse payoffs make the exact ties that a difficult pair needs.
    coarse = [
        fm.Market(0.2 + 0.3 * (2 * m.payoff).round(), m.mass, m.capacity)
        for m in fm.random_markets(60)
    ]
    agreeing, difficult = np.sum([agrees(market) for market in coarse], axis=0)
    certain = agrees(fm.Market([[0.8, 1.0], [0.8, 0.1]], [0.5, 0.5], [0.6, 0.6]))[0]
    return Finding(
        "Section 5: C(i) > 0 exactly for difficult pairs",
        "if and only if",
        f"in {agreeing} of {len(coarse)} markets, {difficult} of which have such a pair"
        + ("" if certain else "; but a payoff of 1 can give a difficult pair with C(i) = 0"),
        "LP (19) beside Definition 5.2",
        agreeing == len(coarse) and difficult > 0,
        certain,
    )


def lemma_a6() -> Finding:
    found = valid = 0
    for market in fm.random_markets(100):
        analysis = fm.analyze(market)
        x, full = analysis.known.routing, dict(zip(market.jobs, analysis.known.full, strict=True))
        for job, path in analysis.paths.items():
            found += 1
            edges = [
                (b, a) if k % 2 == 0 else (a, b) for k, (a, b) in enumerate(pairwise(path or ()))
            ]
            valid += (
                path is not None
                and path[0] == job
                and not full.get(path[-1])
                and all(full[inner] for inner in path[:-1:2])
                and all(x[market.workers.index(w), market.actions.index(j)] > 0 for w, j in edges)
            )
    return Finding(
        "Lemma A.6: each full job has a path to one with room",
        "always",
        f"for {valid} of {found} full jobs",
        "100 random markets; each path checked against x*",
        0 < valid == found,
    )


def proposition_d2() -> Finding:
    widest = max(np.ptp(fm.analyze(m).price_ranges, axis=1).max() for m in fm.random_markets(60))
    balanced = fm.analyze(fm.Market(FIG_1.payoff, [0.5, 0.5], [0.5, 0.5])).price_ranges[0]
    return Finding(
        "Proposition D.2: generalized imbalance makes p* unique",
        "unique",
        f"widest range {numbers([widest])}; with ρ = μ in Fig. 1, easy's price spans "
        f"{numbers(balanced)}",
        "least and greatest dual optimum, 60 random markets",
        widest < 1e-9 < np.ptp(balanced),
    )


CHECKS = [figure_1, fact_1, naive_tie_breaking, difficult_pairs, lemma_a6, proposition_d2]
