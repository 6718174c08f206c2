"""The commands: their output, their errors and their files."""

import json
import signal
import subprocess
import sys

import pytest
from python_calamine import CalamineWorkbook
from typer.testing import CliRunner

import fluidmatch as fm
from fluidmatch.cli import app, figures_app
from tests.records.test_fit import LONG

pytestmark = pytest.mark.usefixtures("in_a_scratch_folder")


def run(line, status=0, command=app):
    result = CliRunner().invoke(command, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def data(line):
    return json.loads(run(line + " --json").stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        (
            "analyze scarce",
            "known_types_value known_types_routing known_types_prices constant type_constants "
            "theorem_applies",
        ),
        (
            "solve chain -N 3",
            "method value upper_bound regret lifetime_regret lifetime_regret_between routing "
            "prices",
        ),
        (
            "evaluate sharp -N 1e3 --policy deem",
            "feasible value regret lifetime_regret standard_error routing",
        ),
        ("curve difficult-pair --lifetimes 10,1e4,1e12", "constant slope points"),
        ("simulate chain -N 5 --policy greedy --periods 1e2", "ratio standard_error"),
        ("sweep --markets 1 -N 3 --policies ucb --out results", "mean standard_error failures"),
    ],
)
def test_commands_print_strict_json_or_a_summary(line, keys):
    assert set(keys.split()) <= set(data(line))
    assert len(run(line).stdout.splitlines()) > 4


@pytest.mark.parametrize("command", [c.callback.__name__ for c in app.registered_commands])
def test_help_has_examples(command):
    assert f"\n    fluidmatch {command}" in run(f"{command} --help").stdout


def test_help_imports_nothing_heavy():
    code = "import sys, fluidmatch.cli; print({'numpy', 'cvxpy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert fm.__version__ in run("--version").stdout


def test_a_bare_solve_runs_an_example():
    result = run("solve")
    assert "0.845533928" in result.stdout
    assert "expert-novice" in result.stderr


def test_a_policy_goes_from_solve_to_evaluate():
    run("examples difficult-pair --out market.xlsx")
    for lifetime, name in (("8", "p.csv"), ("1e5", "p.npz")):
        best = data(f"solve market.xlsx -N {lifetime} --save-policy {name}")
        again = data(f"evaluate market.xlsx -N {lifetime} --policy {name}")
        assert again["lifetime_regret"] == pytest.approx(best["lifetime_regret"], abs=1e-8)


def test_an_infeasible_policy_is_no_error():
    result = data("evaluate scarce -N 10 --policy deem")
    assert (result["feasible"], result["regret"], result["lifetime_regret"]) == (False, None, None)


@pytest.mark.parametrize("capacity", ["0.5,0.7", "0.5 0.7", "hard=0.7 --capacity easy=0.5"])
def test_a_fitted_market_solves_as_it_is(write, capacity):
    write("log.csv", LONG)
    result = data(f"fit log.csv --types 1-2 --capacity {capacity} --out market.csv")
    assert {"log_likelihood", "jobs", "mass", "payoff"} <= set(result)
    assert result["capacity"] == [0.5, 0.7]
    assert data("solve market.csv -N 3")["value"] > 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve nowhere.toml", "Cannot read nowhere.toml"),
        ("solve chian", "Did you mean 'chain'"),
        ("solve chain -N 2.5", "whole number"),
        ("solve chain -N 1e999", "most that fits"),
        ("solve chain --method fast", "auto, tree, lattice, grid"),
        ("solve chain -N 1e4 --tolerance 0", "tolerance is 0"),
        ("solve chain -N 1e4 --save-policy p.csv", "Save it as p.npz"),
        ("solve chain --save-policy log.csv/p.csv", "Cannot write"),
        ("evaluate chain --policy best", "Unknown policy"),
        ("evaluate chain -N 1e9 --policy ucb", "largest lifetime that fits"),
        ("curve chain --out c.gif", "png"),
        ("simulate chain --buffer -1", "buffer is -1"),
        ("fit log.csv --types 3-1", "range such as"),
        ("fit log.csv --types 9", "3 workers"),
        ("fit log.csv --types 2 --out log.csv", "would be overwritten"),
        ("examples chain --out log.csv", "exists"),
    ],
)
def test_a_mistake_exits_with_status_2(write, line, message):
    log = write("log.csv", LONG)
    result = run(line, 2)
    assert message in result.stderr
    assert (result.stdout, log.read_text()) == ("", LONG)


def test_users_text_stays_text(write):
    fm.save_market(fm.Market([[0.5]], [1], [2], ["[red]$x$[/]"], [":smile:"]), "m.json")
    assert "[red]$x$[/]" in run("analyze m.json").stdout
    write("log.csv", "worker,job,\x1b[2J\na,b,1\n")
    assert "\x1b" not in run("fit log.csv --types 1 --success-column x", 2).stderr


def test_figures_are_written_with_their_data(tmp_path):
    run("routing-graph policy-tree --format svg --out pictures", command=figures_app)
    names = {path.name for path in (tmp_path / "pictures").iterdir()}
    assert names == {f"{n}.{e}" for n in ("routing-graph", "policy-tree") for e in ("svg", "csv")}
    assert "Unknown figure" in run("nothing", 2, figures_app).stderr


def test_ctrl_c_stops_a_long_solve():
    code = """
import signal, fluidmatch.cli as cli, fluidmatch.support.progress as progress
signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs inherit SIG_IGN.
progress.report = lambda *_: print("working", flush=True)
cli.main()"""
    line = [sys.executable, "-c", code, "solve", "chain", "-N", "1e4", "--tolerance", "1e-6"]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1].strip().endswith("Stopped.")
    assert process.returncode == 130


def test_a_workbook_holds_a_curves_numbers_as_numbers():
    points = data("curve difficult-pair --lifetimes 3,7,12 --out c.xlsx")["points"]
    header, *rows = CalamineWorkbook.from_path("c.xlsx").get_sheet_by_index(0).to_python()
    cells = ([None if cell == "" else cell for cell in row] for row in rows)
    assert [dict(zip(header, row, strict=True)) for row in cells] == points


@pytest.mark.parametrize("ending", ["npz", "csv"])
@pytest.mark.parametrize("flags", ["--time-limit 20", "--time-limit 1e-9", "--objective max-min"])
def test_either_ending_holds_the_policy_whichever_engine_ran(flags, ending):
    best = data(f"solve chain -N 10 {flags} --save-policy p.{ending}")
    again = data(f"evaluate chain -N 10 --policy p.{ending}")
    assert again["value"] == pytest.approx(best.get("payoff_rate", best["value"]), abs=1e-12)
