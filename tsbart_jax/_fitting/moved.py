"""Where the classes are now that an earlier release's pickles name by a private path.

A pickle of an estimator holds a file, and names nothing private. Those of results, of
`mcmc.Model` and of the NumPyro term name their parts. So when such a class moves, add it here.
"""

import importlib
from dataclasses import replace
from typing import Any

from tsbart_jax._components.baseline.sampler import CurveSampler
from tsbart_jax._components.forests.sampler import ForestSampler
from tsbart_jax._data.schema import Schema
from tsbart_jax._engines.accelerator import Gpu, Tpu
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._engines.native import best_on_cpu
from tsbart_jax._storage import version1
from tsbart_jax._storage.version2 import upgraded

# Each old module, and those that have its classes today.
MOVED = {
    "_data.arms": "_components.treatment.arms",
    "_data.groups": "_components.groups.column",
    "_data.outcomes": "_outcomes.continuous.response",
    "_data.periods": "_outcomes.survival.periods",
    "_fitting.outcomes.continuous": "_outcomes.continuous.outcome",
    "_fitting.settings": "_planning.settings",
    "_mcmc.likelihoods.base": "_mcmc.likelihood",
    "_mcmc.likelihoods.flexible": "_outcomes.continuous.flexible",
    "_mcmc.likelihoods.gaussian": "_outcomes.continuous.gaussian",
    "_mcmc.likelihoods.given": "_outcomes.continuous.given",
    "_mcmc.likelihoods.latent": "_outcomes.probit.latent",
    "_mcmc.likelihoods.probit": "_outcomes.probit.likelihood _outcomes.survival.likelihood",
    "_mcmc.likelihoods.rounded": "_outcomes.continuous.rounded",
    "_mcmc.likelihoods.surrogate": "_mcmc.surrogate _outcomes.probit.surrogate",
    "_mcmc.terms.forest": "_components.forests.sampler",
    "_mcmc.terms.groups": "_components.groups.sampler",
    "_mcmc.terms.scaled": "_components.treatment.sampler",
    "_mcmc.trades": "_components.groups.trades",
    "_model.baseline": "_components.baseline.fixed",
    "_model.group_basis": "_components.groups.basis",
    "_posterior.curves": "_results.curves _results.labels",
    "_posterior.labels": "_results.labels",
    "_posterior.steps": "_outcomes.survival.steps",
    "_posterior.summary": "_results.summary",
    "_posterior.tuning": "_results.tuning",
    "_terms.curve": "_components.baseline.term",
    "_terms.effect": "_components.treatment.term",
    "_terms.fixed": "_components.baseline.fixed",
    "_terms.forest": "_components.forests.term",
    "_terms.groups": "_components.groups.term",
}


class _OldCells(Cpu):
    """It named its hardware, and becomes that hardware's engine."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        engine = {"cpu": Cpu, "gpu": Gpu, "tpu": Tpu}[state.pop("hardware", "cpu")]
        _become(self, engine, state)


class _OldCurveSampler(CurveSampler):
    """It had a flag in place of an engine. A GPU and a TPU factor its matrix alike."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        engine = Gpu if state.pop("accelerator", False) else Cpu
        _become(self, CurveSampler, state | {"engine": engine})


def _become(instance: object, kind: type, state: dict[str, Any]) -> None:
    vars(instance).update(state)
    object.__setattr__(instance, "__class__", kind)


def _native_forest(fields: dict[str, Any]) -> ForestSampler:
    cells = fields["cells"]
    return replace(ForestSampler(**fields), cells=best_on_cpu(cells.bins, cells.basis, cells.stack))


def resolve_names() -> None:
    """Let pickle find every name.

    This has to happen at import. Users call `pickle.load` or `joblib.load` themselves, so we cannot
    supply an unpickler, and pickle looks each class up by its old path before any of our code runs.
    """
    for old, paths in MOVED.items():
        for path in paths.split():
            found = vars(importlib.import_module(f"tsbart_jax.{path}")).items()
            classes = {name: value for name, value in found if isinstance(value, type)}
            vars(version1.module_at(old)).update(classes)
    vars(version1.module_at("_mcmc.cells"))["Cells"] = _OldCells
    vars(version1.module_at("_mcmc.terms.curve"))["CurveSampler"] = _OldCurveSampler
    vars(version1.module_at("_mcmc.terms.native_forest"))["best_sampler"] = _native_forest
    restore = vars(Schema)["__setstate__"]
    Schema.__setstate__ = lambda self, state: restore(self, upgraded("columns", state))  # type: ignore[attr-defined]
    version1.add_stand_ins()
