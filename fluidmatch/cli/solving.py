"""The command that finds the optimal policy, for the payoff or for another objective."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

import fluidmatch as fm
from fluidmatch.cli import options as o
from fluidmatch.cli.terminal import fields_of, life_fields, names_of, note, show
from fluidmatch.support.errors import InputError, one_of
from fluidmatch.support.paths import check_distinct, check_output

if TYPE_CHECKING:
    from fluidmatch.model.lifetime import Life
    from fluidmatch.optimal.results import Optimum, Solution

PAYOFF_KEYS = (
    "method lifetime value upper_bound regret lifetime_regret lifetime_regret_between "
    "routing prices converged bound_method unique_prices"
)
OBJECTIVE_KEYS = (
    "method lifetime value upper_bound known_types_value payoff_rate type_payoffs routing "
    "converged prices duals"
)


def solve(
    market: o.MarketName = None,
    lifetime: o.Lifetime = "30",
    lifetimes: o.Lifetimes = "fixed",
    quit: o.Quit = None,
    method: o.Method = "auto",
    tolerance: o.Tolerance = 0.01,
    effort: o.Effort = 1.0,
    time_limit: o.TimeLimit = None,
    objective: Annotated[
        str, typer.Option(help="payoff, or max-min for the worst-off type's payoff.")
    ] = "payoff",
    job_values: o.JobValues = None,
    job_costs: o.JobCosts = None,
    floor: Annotated[
        list[str] | None,
        typer.Option(metavar="TYPE=PAYOFF", help="A least payoff per period; may be repeated."),
    ] = None,
    save_policy: Annotated[
        Path | None, typer.Option(help="An .npz archive, or a .csv table if exact.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the routing to a .png, .svg or .pdf.")
    ] = None,
    verify: Annotated[
        bool, typer.Option("--verify", help="Check the result afresh; in fractions if N is small.")
    ] = False,
    explain: Annotated[
        bool, typer.Option("--explain", help="Describe the policy in words.")
    ] = False,
    sensitivity: Annotated[
        bool,
        typer.Option("--sensitivity", help="Add the derivatives, which --plot then draws."),
    ] = False,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
    as_json: o.AsJson = False,
) -> None:
    """Find the optimal WHO policy, with a proven bound.

    Examples:
      fluidmatch solve
      fluidmatch solve expert-novice -N 30 --verify --explain
      fluidmatch solve chain -N 30 --lifetimes geometric --quit 0.1,0
      fluidmatch solve expert-novice -N 12 --sensitivity
      fluidmatch solve chain -N 30 --save-policy policy.csv
      fluidmatch solve difficult-pair -N 1e6 --tolerance 0.001
      fluidmatch solve my-market.toml --time-limit 30 --save-policy policy.npz
      fluidmatch solve expert-novice --objective max-min
      fluidmatch solve expert-novice --job-values easy=10,hard=30 --job-costs easy=1,hard=4
      fluidmatch solve expert-novice --floor novice=0.4
    """
    from fluidmatch.figures.files import data_path

    loaded, n = o.market_and_life(market, encoding, sheet, lifetime, lifetimes, quit)
    objective = one_of(objective.lower(), ("payoff", "max-min"), "objective")
    paid = _with_money(loaded, job_values=job_values, job_costs=job_costs)
    least = o.amounts(floor or [], "--floor", loaded.workers, "worker type")
    if sensitivity and (least or objective != "payoff"):
        raise InputError(
            "--sensitivity is for the payoff with no --floor. Leave it out: the result has the "
            "jobs' prices and each floor's dual."
        )
    if save_policy:
        method = _method_to_save(save_policy, loaded, n, method)
        check_output(save_policy, [market])
    o.check_plot(plot, [market])
    check_distinct(save_policy, plot, plot and data_path(plot))
    best: Solution | Optimum
    if objective == "payoff" and not least:
        best = fm.solve(paid, n, method, tolerance, effort, time_limit)
        fields = fields_of(best, PAYOFF_KEYS)
        reached = f"a width of {best.width:.2g}"
        if job_values or job_costs:  # These two are of the market without the flags.
            fields |= fields_of(replace(best, market=loaded), "payoff_rate type_payoffs")
            fields |= {"known_types_value": best.known_types.value, "objective": objective}
    else:
        from fluidmatch.optimal.objectives import floors, total, worst_off

        build = worst_off if objective == "max-min" else total
        program = build(paid), floors(loaded, least)
        best = fm.maximize(loaded, n, *program, method, tolerance, effort, time_limit)
        fields = fields_of(best, OBJECTIVE_KEYS) | {"objective": objective}
        reached = f"a gap of {best.upper_bound - best.value:.2g}"
    summary = str(best)
    drawn: Any = best
    if sensitivity:
        drawn = fm.sensitivity(cast("Solution", best))
        fields["sensitivity"] = drawn.to_dict()
        summary = f"{summary}\n{drawn}"
    if explain:
        fields["explanation"] = best.explain()
        summary = f"{summary}\n{fields['explanation']}"
    if verify:
        proof = fm.verify(best)
        fields["proof"] = proof.to_dict()
        summary = f"{summary}\n{proof}"
    if not best.converged:
        more = "--effort" if time_limit is None else "--time-limit or --effort"
        note(
            f"The engine stopped short of the accuracy asked for, at {reached}. "
            f"The bracket is still proven. A larger {more} may narrow it.",
            "Warning",
        )
    if save_policy:
        fm.save_policy(best.policy, save_policy)
        note(f"The policy is saved in {save_policy}.")
    o.save_figure(plot, drawn.plot)
    show(summary, fields | names_of(loaded) | life_fields(loaded, n), as_json)


def _with_money(market: fm.Market, **flags: list[str] | None) -> fm.Market:
    """The market, with other values and costs for the jobs that the flags name."""
    changes = {
        name: dict(zip(market.jobs, getattr(market, name), strict=True))
        | o.amounts(texts, "--" + name.replace("_", "-"), market.jobs, "job")
        for name, texts in flags.items()
        if texts
    }
    return market.replaced(**changes)


def _method_to_save(path: Path, market: fm.Market, lifetime: Life, method: str) -> str:
    """A method whose policy this file can hold. If there is none, refuse before the work."""
    from fluidmatch.files.policies import TABLE_ENDINGS, check_policy_path
    from fluidmatch.optimal.engines import ENGINES, GRID, LATTICE, checked, choose_engines, fits
    from fluidmatch.optimal.problem import Problem

    if path.suffix.lower() not in TABLE_ENDINGS:  # An archive holds the policy of any engine.
        return method
    problem = Problem.of(market, lifetime)
    check_policy_path(path, archived=not problem.is_binomial)
    if one_of(method, ("auto", *ENGINES), "method") != "auto":
        engine = ENGINES[method]
    elif fits(LATTICE, problem) and not fits(GRID, problem):
        engine = LATTICE
    else:
        engine = choose_engines(problem)[0]
    check_policy_path(path, archived=not checked(engine, problem).exact)
    return engine.name
