"""Figures show the numbers that were computed, and the committed ones are current."""

import csv

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import fluidmatch as fm
from fluidmatch import figures
from fluidmatch.figures.catalog import QUICK, SCENARIOS, SLOW, draw
from fluidmatch.figures.files import check_figure_path
from fluidmatch.figures.simulations import plot_table
from fluidmatch.tables.writing import write_table
from tests.helpers import CHAIN, PAIR, ROOT, random_market

FOLDER = ROOT / "figures"
ODD = fm.Market(PAIR.payoff, PAIR.mass, [0.3, 0.4], ["$\\bad{$", "=1+1"], ["_under", "$x$ " * 30])
LOG = {"worker": list("aabbcc"), "job": ["$x", "y"] * 3, "success": [1, 0, 1, 1, 0, 0]}


def small_sweep():
    return fm.sweep(3, lifetime=3, workers=1, scenarios=[fm.Scenario(periods=40)] * 2)


DRAWINGS = {
    "regret": lambda: figures.plot_regret(fm.regret_curve(ODD, [1, 5, 200])),
    "theorem": lambda: figures.plot_theorem({"$": fm.regret_curve(ODD, [1, 5, 200, 1e12])}),
    "prices": lambda: figures.plot_prices(fm.regret_curve(ODD, [2, 5])),
    "tree": lambda: figures.plot_policy_tree(ODD, fm.solve(ODD, 3).policy, 3),
    "map": lambda: figures.plot_policy_map(fm.solve(ODD, 8)),
    "long map": lambda: figures.plot_policy_map(fm.solve(ODD, 10**5)),
    "polytope": lambda: figures.plot_polytope(ODD, [1, 4]),
    "nearest points": lambda: figures.plot_polytope(ODD, [1, 4], nearest=True),
    "frontier": lambda: figures.plot_frontier(ODD, [1, 3]),
    "objective": lambda: fm.maximize(ODD, 3, lambda x: x[0, 0] - x[1, 0]).plot(),
    "nearest": lambda: fm.nearest(ODD, 3).plot(),
    "graph": lambda: figures.plot_routing_graph(ODD),
    "queues": lambda: figures.plot_queues(fm.simulate(ODD, "ucb", 3, periods=40)),
    "comparison": lambda: fm.compare(ODD, 3, {"$x": "ucb", "greedy": "greedy"}, periods=40).plot(),
    "routing": lambda: fm.solve(ODD, 3).plot(),
    "large routing": lambda: fm.solve(random_market(50, 150), 1).plot(),
    "fit": lambda: fm.fit(LOG, [1, 2]).plot(),
    "sweep": lambda: figures.plot_sweep(small_sweep()),
    "table": lambda: plot_table(small_sweep()),
}


@pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", DRAWINGS)
def test_figures_draw_any_names_and_leave_matplotlib_alone(tmp_path, name):
    before = dict(dict.items(mpl.rcParams))
    figure = DRAWINGS[name]()
    figure.save(tmp_path / "figure.png")
    check_figure_path(tmp_path / "figure.png")  # Its data is recognised as ours.
    rows = list(csv.reader((tmp_path / "figure.csv").read_text().splitlines()))
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    assert len(rows) > 1
    assert all(len(row) == len(rows[0]) and not any(c.startswith("=") for c in row) for row in rows)
    assert name == "graph" or all(axes.get_xlabel() or axes.get_ylabel() for axes in figure.axes)
    assert dict(dict.items(mpl.rcParams)) == before


def test_the_theorem_figure_shows_the_curves_numbers_and_marks_infeasible_deem():
    curve = fm.regret_curve(fm.load_market("scarce"), [10, 30])
    figure = figures.plot_theorem(curve)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    bands = [line for line in figure.axes[0].lines if line.get_label() == "DEEM infeasible"]
    assert [band.get_xdata() for band in bands] == [[10, 10], [30, 30]]
    assert lines["optimum, exact"].get_ydata()[1] == pytest.approx(30 * (0.3775 - 0.346070376749))
    assert (lines["lower bound from (20)"].get_ydata() <= lines["optimum, exact"].get_ydata()).all()


def test_the_figures_folder_holds_what_the_catalog_draws():
    found = {path.name for path in FOLDER.glob("*.[pc][ns][gv]")}
    assert found == {f"{name}.{kind}" for name in QUICK | SLOW for kind in ("png", "csv")}


def numbers(table, name):
    """A figure's numbers. Where a bracket finds an outline, its corners vary with the processor."""
    if name in ("polytope", "frontier"):
        by_lifetime = table.select_dtypes("float").groupby(table["lifetime"].astype(str))
        return by_lifetime.agg(["min", "max"]).to_numpy()
    if name == "prices":  # A rough bracket's prices are rough.
        table = table[table["method"] == "lattice"]
    return table.select_dtypes("number").to_numpy()


@pytest.mark.parametrize("name", QUICK)
def test_a_committed_figure_holds_the_data_that_is_computed_now(name, tmp_path):
    write_table(tmp_path / "fresh.csv", draw(name).rows)
    fresh, committed = map(pd.read_csv, (tmp_path / "fresh.csv", FOLDER / f"{name}.csv"))
    assert list(fresh) == list(committed)
    has_brackets = name in ("regret", "theorem", "random-lives", "polytope")
    close = {"rtol": 5e-3, "atol": 1e-3} if has_brackets else {"rtol": 2e-4, "atol": 1e-5}
    np.testing.assert_allclose(numbers(fresh, name), numbers(committed, name), **close)


def test_section_7s_figures_agree_with_each_other_and_with_a_fresh_market():
    runs, table = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("fig-3", "table-1"))
    table = table.set_index(["scenario", "quantity"])["ours"]
    for key, mean in runs.groupby(["scenario", "policy"])["ratio"].mean().items():
        assert table[key] == pytest.approx(mean, abs=2e-5)
    fresh = fm.sweep(1, scenarios=SCENARIOS[:1], workers=1)
    first = runs[(runs["market"] == 0) & (runs["scenario"] == str(SCENARIOS[0]))]
    for row in first.itertuples():
        allowed = 1e-5 + 4 * row.standard_error * (row.policy == "planned")
        assert fresh.ratios(row.policy)[0] == pytest.approx(row.ratio, abs=allowed)


def test_a_plot_draws_on_the_users_axes_and_no_others():
    mine = mpl.figure.Figure()
    left, right = mine.subplots(1, 2)
    assert fm.regret_curve(PAIR, [2, 3]).plot(ax=left) is mine
    assert (bool(left.lines), bool(right.lines)) == (True, False)
    half = mpl.figure.Figure().subfigures(1, 2)[0]
    figures.plot_routing_graph(CHAIN, ax=half)
    assert len(half.axes) == 2
    with pytest.raises(fm.InputError, match="2 panels, and ax has 1"):
        figures.plot_routing_graph(CHAIN, ax=right)


def test_what_cannot_be_drawn_is_refused():
    with pytest.raises(fm.InputError, match="two distinct worker types"):
        figures.plot_policy_map(fm.solve(CHAIN, 3))
    with pytest.raises(fm.TooLargeError, match="first 3 periods"):
        figures.plot_policy_tree(CHAIN, lambda history: [0.25] * 4, 4)


def test_each_result_gives_a_table_and_a_figure():
    best, run = fm.solve(CHAIN, 3), fm.simulate(CHAIN, "greedy", 3, periods=40)
    results = best, run, fm.regret_curve(PAIR, [2, 3]), fm.fit(LOG, 1, prior=0), small_sweep()
    routing, jobs, curve, fitted, ratios = (pd.DataFrame(result.table()) for result in results)
    assert routing["share"].to_numpy().reshape(3, 4) == pytest.approx(best.routing)
    assert (jobs.queued_before + jobs.arrived == jobs.matched + jobs.lost + jobs.queued_after).all()
    assert curve["lifetime"].tolist() == [2, 3]
    assert fitted["payoff"].tolist() == pytest.approx([2 / 3, 1 / 3])
    assert ratios.groupby("policy").ratio.mean()["ucb"] == pytest.approx(results[-1].mean("ucb")[0])
    assert all(isinstance(result.plot(), mpl.figure.Figure) for result in results)


def test_the_policy_tree_draws_equal_states_once():
    policy = fm.solve(PAIR, 6).policy
    histories = fm.steady_state(PAIR, policy, 6).histories
    states = {(len(h), h.count(("hard", 1)), h.count(("hard", 0))) for h in histories}
    assert (
        len(figures.plot_policy_tree(PAIR, policy, 6).axes[0].texts) <= len(states) < len(histories)
    )


def test_a_pdf_embeds_no_type_3_font(tmp_path):
    figure = fm.regret_curve(PAIR, [2, 5]).plot(excess=True)
    figure.save(tmp_path / "curve.pdf")
    written = (tmp_path / "curve.pdf").read_bytes()
    assert b"/FontFile2" in written
    assert b"/Type3" not in written


def test_the_reason_under_the_queues_figure_is_true():
    run, known = fm.simulate(CHAIN, "greedy", 30, buffer=1000), fm.solve_known_types(CHAIN)
    _, data, code = (row["mean_price"] for row in run.table())
    assert run.routing[2, 0] > 2 * known.routing[2, 0]
    assert run.lost_jobs[1] > 0.1 and data < known.prices[1] / 2
    assert code - data == pytest.approx(known.prices[2] - known.prices[1], abs=0.01)


def standard_data(name):
    return pd.read_csv(ROOT / "figures" / f"{name}.csv")


def test_the_standard_curves_pass_through_each_peak_of_the_swing():
    theorem = standard_data("theorem").query("market == 'difficult-pair' and lifetime > 50")
    lives = standard_data("random-lives").query("mean > 50")
    constant = fm.learning_goals(fm.load_market("difficult-pair")).constant
    curves = [(theorem.lifetime, theorem.optimum_high)]
    curves += [(own["mean"], own.optimum_high) for _, own in lives.groupby("lifetimes")]
    for n, regret in curves:
        swing = (regret - constant * np.log(n)).groupby((np.log(n) / np.log(9)).round())
        assert swing.max().between(0.02, 0.04).all()
        assert swing.min().min() > -0.09


@pytest.mark.parametrize("around", [(75, 91), (620_000_000, 624_000_000)])
def test_deem_steps_up_where_log_n_passes_a_power_of_the_likelihood_ratio(around):
    market = fm.load_market("expert-novice")
    assert np.diff(np.floor(np.log(np.log(around)) / np.log(4.5))) == 1
    before, after = (fm.evaluate(market, fm.Deem(market, n), n) for n in around)
    assert after.regret_split["guessing"] - before.regret_split["guessing"] > 0.3
    assert not fm.Deem(market, 85).exists


def test_a_legend_lists_no_line_that_is_off_the_axes():
    def entries(lifetimes):
        figure = fm.regret_curve(fm.load_market("expert-novice"), lifetimes).plot()
        return [text.get_text() for text in figure.legends[0].get_texts()]

    assert "learn-then-exploit" not in entries([10**4, 10**5])
    assert "optimum, exact" not in entries([10**4, 10**5])
    assert "optimum, proven bracket" not in entries([3, 10])


def test_a_tree_names_its_market_and_shows_each_belief_differently():
    market = fm.load_market("difficult-pair")
    figure = fm.figures.plot_policy_tree(market, fm.solve(market, 7).policy, 7)
    boxes = [(text.get_position()[0], text.get_text()) for text in figure.axes[0].texts]
    assert len(set(boxes)) == len(boxes)
    assert "difficult-pair" in figure.get_suptitle()
