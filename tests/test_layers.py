"""Imports between the package's folders run one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "hedepso_jax"
# A layer may import from those before it.
LAYERS = [
    *("core", "problem", "operators", "local", "search", "algorithms"),
    *("runner", "fitting", "suites", "studies", "cli"),
]
NEEDS_ONLY = {"suites": ["core", "problem"]}


def imported_names(source, package):
    """The full name of all that a module of `package` imports, wherever the statement stands."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def forbidden_imports(source, package):
    """The top of the package imports every layer, so no layer may take a name from it."""
    layer = package.split(".")[1]
    allowed = {layer, *NEEDS_ONLY.get(layer, LAYERS[: LAYERS.index(layer)])}
    paths = {name: [*name.split("."), None] for name in imported_names(source, package)}
    return [
        name for name, path in paths.items() if path[0] == PACKAGE.name and path[1] not in allowed
    ]


def test_the_layers_are_the_folders_of_the_package():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert found == {*LAYERS, "__init__.py", "__main__.py"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    modules = sorted((PACKAGE / layer).rglob("*.py"))
    assert modules
    faults = [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in modules
        for name in forbidden_imports(
            path.read_bytes(), ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        )
    ]
    assert faults == []


def test_no_modules_import_one_another_in_a_circle():
    graph = {}
    for path in PACKAGE.rglob("[!_]*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        names = list(imported_names(path.read_bytes(), module.rpartition(".")[0]))
        graph[module] = {*names, *(name.rpartition(".")[0] for name in names)}
    order = list(TopologicalSorter(graph).static_order())  # which raises at a circle
    assert order.index("hedepso_jax.core.trees") < order.index("hedepso_jax.runner.minimize")


@pytest.mark.parametrize(
    ("layer", "source"),
    [
        ("core", "from hedepso_jax.runner.job import Job"),
        ("core", "import numpy, hedepso_jax.runner.job"),
        ("core", "import hedepso_jax as hp"),
        ("core", "from hedepso_jax import core, runner"),
        ("core", "from hedepso_jax import minimize"),
        ("core", "from ..runner import job"),
        ("core", "from .. import runner"),
        ("core", "def late():\n    from hedepso_jax.problem import box"),
        ("core", "if TYPE_CHECKING:\n    from hedepso_jax.problem import box"),
        ("suites", "from hedepso_jax.operators import mutation"),
    ],
)
def test_each_form_of_a_forbidden_import_is_seen(layer, source):
    assert len(forbidden_imports(source, f"hedepso_jax.{layer}")) == 1
