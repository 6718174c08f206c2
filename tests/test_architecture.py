import ast
from pathlib import Path

import fluidmatch as fm

LAYERS = (
    "support market theory dynamics optimal policies simulation "
    "files fitting experiments figures cli"
)
PACKAGE = Path(fm.__file__).parent


def test_imports_run_one_way():
    rank = {layer: k for k, layer in enumerate(LAYERS.split())}
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
        if layer in ("__init__", "__main__") or path.name == "__main__.py":
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("fluidmatch."):
                assert rank[node.module.split(".")[1]] <= rank[layer], (path, node.module)


def test_every_public_name_loads_and_is_in_the_manual():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (fm, fm.figures):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"`{name}" in manual
