import ast
import re
import subprocess
import sys
from pathlib import Path

import fluidmatch as fm
from fluidmatch.optimal.engines import ENGINES
from fluidmatch.optimal.problem import Problem
from tests.helpers import ROOT

LAYERS = (
    "support model theory dynamics checker policies optimal tables files simulation studies "
    "records matcher assessment figures cli"
)
BELOW = [["dynamics", "count_states"], ["model", "lifetime"]]
PACKAGE = Path(fm.__file__).parent


def imports():
    """Each module's path within the package, with that of each module that it imports."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fluidmatch."):
                yield path.relative_to(PACKAGE).with_suffix("").parts, node.module.split(".")[1:]


def test_imports_run_one_way():
    rank = {layer: k for k, layer in enumerate(LAYERS.split())}
    for user, used in imports():
        if user[0] != "__init__" and user[-1] != "__main__":
            assert rank[used[0]] <= rank[user[0]], (user, used)


def test_the_toolkit_loads_nothing_of_the_analysts_path():
    code = "import sys, fluidmatch as fm; fm.solve, fm.regret_curve, fm.sweep, fm.load_market; "
    code += "print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "fluidmatch.studies.equilibrium" in loaded
    assert not re.search(r"fluidmatch\.(records|assessment|matcher)", loaded)


def test_the_internals_of_cvxpy_and_numba_are_used_in_one_module_each():
    inside = r"cvxpy\.(atoms\.|lin_ops|reductions)|cp\.settings|numba\.(cpython|core)|@intrinsic"
    found = {p.name for p in PACKAGE.rglob("*.py") if re.search(inside, p.read_text("utf-8"))}
    assert found == {"cvxpy_internals.py", "numba_internals.py"}


def test_the_library_leaves_the_warning_filters_alone():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name != "cli":
            source = path.read_text(encoding="utf-8")
            assert not re.search("catch_warnings|simplefilter|filterwarnings", source), path


def test_only_the_top_of_optimal_reaches_inside_an_engine():
    for user, used in imports():
        if used[0] == "optimal" and used[1] in ENGINES and user != ("__init__",):
            assert user[0] == "optimal", (user, used)
            assert len(user) == 2 or user[1] in (used[1], "policy", "two_types"), (user, used)


def test_an_engine_sees_only_a_problem_and_rewards():
    shared = {"problem", "oracle", "columns", "filters", "graphs", "budget"}
    for user, used in imports():
        if user[0] == "optimal" and user[1] in (
            *ENGINES,
            "two_types",
            "oracle",
            "columns",
            "filters",
            "graphs",
        ):
            own = (user[1], *shared, *["grid"] * (user[1] == "two_types"))
            is_own = used[0] == "optimal" and used[1] in own
            assert is_own or used[0] == "support" or used in BELOW, (user, used)
    unseen = {"payoff", "adjusted_payoff", "market", "capacity", "supply", "prices", "master"}
    for engine in (*ENGINES, "two_types"):
        for path in (PACKAGE / "optimal" / engine).glob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            assert not unseen & {node.attr for node in nodes if isinstance(node, ast.Attribute)}, (
                path
            )
    assert not unseen & {*vars(Problem), *Problem.__annotations__}


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (fm, fm.figures):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"   {name}\n" in manual or name == "figures"
