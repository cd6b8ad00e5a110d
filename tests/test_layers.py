"""Imports point only upwards in the table of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "tsbart_jax"
SHARED = [
    "_version",
    "_checks",
    "_invariants",
    "_stored",
    "_memory",
    "_threads",
    "_native",
    "kernels",
]
LAYERS = [
    *SHARED,
    "_model",
    "_data",
    "_mcmc",
    "_running",
    "_posterior",
    "_terms",
    "_storage",
    "_fitting",
]
FACES = ["_estimators", "mcmc", "numpyro", "datasets"]
FORBIDDEN = {
    "_mcmc": ["_data", "narwhals", "threading"],
    "_running": ["_data", "_mcmc.terms.forest", "_model.trees", "_mcmc.likelihoods.gaussian"],
    "_posterior": ["_mcmc", "_running"],
    "_storage": ["_mcmc", "_running", "_terms"],
    "_estimators": ["_model.trees", "_storage.files"],
}


def imports(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (prefix + alias.name for alias in node.names)


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == {
        *LAYERS,
        *FACES,
    }


@pytest.mark.parametrize("layer", LAYERS + FACES)
def test_a_layer_imports_only_those_above_it(layer):
    allowed = LAYERS[: LAYERS.index(layer)] if layer in LAYERS else LAYERS
    forbidden = FORBIDDEN.get(layer, []) + ["sklearn.base"] * (layer != "_estimators")
    for name in imports(layer):
        assert not name.removeprefix("tsbart_jax.").startswith(tuple(forbidden))
        assert not name.startswith("tsbart_jax.") or name.split(".")[1] in (*allowed, layer)
