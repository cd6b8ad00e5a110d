"""Imports point only upwards in the table of docs/architecture.md, and each feature has a room."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "tsbart_jax"
SHARED = [
    "_version",
    "_types",
    "_checks",
    "_invariants",
    "_stored",
    "_memory",
    "_threads",
    "_native",
]
CORE = ["kernels", "_model", "_data", "_mcmc", "_engines", "_running"]
RESULTS = ["_results", "_posterior", "_reports", "_storage"]
ROOMS = ["_planning", "_components", "_misfits", "_outcomes", "_fitting", "_publishing"]
LAYERS = SHARED + CORE + RESULTS + ROOMS
FACES = ["_estimators", "mcmc", "numpyro", "datasets"]
SAMPLING = ["_mcmc", "_engines", "_running"]
FORBIDDEN = {
    "_mcmc": ["_data", "narwhals", "threading"],
    "_engines": ["_data", "narwhals", "threading"],
    "_running": ["_data", "_model.trees"],
    **dict.fromkeys(RESULTS, SAMPLING),
    "_estimators": ["_model.trees", "_storage.files"],
}
# The names of terms and marks, and the component that may write each one.
OWNERS = {
    "additive": "smooth",
    "rough": "forests",
    "offset": "baseline",
    "effect_curve": "treatment",
    "arm": "treatment",
}
MOST_FILES = 15


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text()))


def imports_of(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_every_module_has_a_layer():
    found = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert found - {"__init__"} == {*LAYERS, *FACES}


@pytest.mark.parametrize("layer", LAYERS + FACES)
def test_a_layer_imports_only_those_above_it(layer):
    allowed = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
    forbidden = FORBIDDEN.get(layer, []) + ["sklearn.base"] * (layer != "_estimators")
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for name in imports_of(path):
            assert not name.removeprefix("tsbart_jax.").startswith(tuple(forbidden)), path
            assert not name.startswith("tsbart_jax.") or name.split(".")[1] in (*allowed, layer)


def test_no_modules_import_one_another():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports_of(path)}
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(paths)


def test_a_terms_name_is_written_only_by_its_component():
    for path in PACKAGE.rglob("*.py"):
        texts = {node.value for node in nodes_of(path) if isinstance(node, ast.Constant)}
        for name in texts & OWNERS.keys():  # older files have names that no later change may alter
            assert path.parent.name in (OWNERS[name], "_storage"), (path, name)


def test_no_folder_is_crowded():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert len([p for p in folder.glob("*.py") if p.stem != "__init__"]) <= MOST_FILES, folder
