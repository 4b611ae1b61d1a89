"""Imports point one way."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src/talweg"
LAYERS = [  # each may import only those before it
    *("arrays", "disclosure", "errors", "schema", "versions", "records", "system", "files", "ownership", "polytope"),
    *("local", "stages", "space", "decoding", "tables", "objectives", "settings", "kinds", "problem"),
    *("calls", "search", "inference", "verdict", "reporting", "results", "runs", "api", "config_file", "config"),
    *("origin", "specifications", "studies", "flows", "cli"),
]
SAME = {"plots": "reporting"}  # the public face of its figures


def imported(node):
    """The modules that run, at once or inside a function. Imports for annotations alone never do."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


def place(name):
    return LAYERS.index(SAME.get(name, name))


@pytest.mark.parametrize("layer", sorted({path.stem for path in SOURCE.glob("[a-z]*") if path.name != "py.typed"}))
def test_a_layer_imports_only_those_below_it(layer):
    for path in [*SOURCE.glob(f"{layer}.py"), *(SOURCE / layer).rglob("*.py")]:
        for top, *rest in (name.split(".") for name in imported(ast.parse(path.read_text(encoding="utf-8")))):
            assert top not in ("prefect", "mlflow") or layer == "flows", path
            assert top != "talweg" or not rest or place(rest[0]) <= place(layer), f"{path} imports {'.'.join(rest)}"
