"""Files and pickles of format version 1, which named the private classes of release 0.1.

Both are first read into `Old` records, and then
rewritten as the records of the current format.
"""

import importlib
import sys
import types
import zipfile
from typing import Any

import numpy as np

from tsbart_jax._storage import archive
from tsbart_jax._stored import KINDS

# Every class that a pickle of a fitted model names, by its module in tsbart_jax.
PICKLED = {
    "_data.columns": "Units",
    "_data.features": "Feature",
    "_data.outcomes": "Scale",
    "_data.periods": "Periods",
    "_data.schema": "Schema Target",
    "_estimators.files": "UnsavedKernel",
    "_estimators.fit": "Fit",
    "_mcmc.likelihoods.base": "Working",
    "_mcmc.likelihoods.gaussian": "Gaussian Noise",
    "_mcmc.likelihoods.latent": "Latent",
    "_mcmc.likelihoods.probit": "Histories Trials",
    "_mcmc.likelihoods.rounded": "Rounded",
    "_mcmc.likelihoods.surrogate": "Reference Surrogate Window",
    "_mcmc.state": "Forest State",
    "_mcmc.waic": "Waic",
    "_model.baseline": "Baseline",
    "_model.basis": "Axis Basis",
    "_model.draws": "Draws",
    "_model.prior": "Prior",
    "_model.rules": "TreePrior",
    "_model.trees": "Rule Trees",
    "_posterior.tuning": "Tuning",
    "_running.chunk": "Carry",
    "_running.job": "Candidate Chain Job Problem Shard",
}
# The classes that became one record each: its kind, and the fields, as `old:new` if renamed.
RECORDS = {
    "Axis": ("axis", "low high period"),
    "Baseline": ("fixed curve", "knots values constant length_scale periodic"),
    "Basis": ("basis", "table projection n_sampled"),
    "Feature": ("covariate", "name units cuts centres labels n_missing median_code"),
    "Forest": ("forest arrays", "trees leaves gram index"),
    "Gaussian": ("normal likelihood", "weight mean noise unit_cell unit_response unit_count"),
    "Histories": ("histories", "profile start stop event weight"),
    "Latent": ("latent probit", "trials events offset units"),
    "Matern32": ("matern 3/2", ""),
    "Matern52": ("matern 5/2", ""),
    "Noise": ("noise prior", "degrees squares start"),
    "Periodic": ("periodic", "period"),
    "Periods": ("periods", "origin ends discrete"),
    "Prior": ("prior", "base power nu q sigma tau0 learn_eta"),
    "Reference": ("quadratic", "fit variance value slope series"),
    "Rounded": ("rounded likelihood", "weight recorded width noise"),
    "Rule": ("rules", "column low high"),
    "Scale": ("scale", "name centre spread rounded_to"),
    "Schema": ("columns", "names named features:covariates"),
    "Shard": ("shard", "bins knot stack likelihood probes"),
    "SquaredExponential": ("squared exponential", ""),
    "Surrogate": ("surrogate probit", "trials events offset units"),
    "Target": ("target", "name units axis grid"),
    "TreePrior": ("tree prior", "n_codes has_missing categorical n_usable base power max_depth"),
    "Trees": ("trees", "leaf rule"),
    "Trials": ("trials", "cell event weight"),
    "Tuning": ("tuning", "kappa waic smoothed threshold"),
    "Units": ("units", "kind:type dtype time_zone"),
    "UnsavedKernel": ("unsaved kernel", "name"),
    "Waic": ("waic sums", "count peak shortfall mean squares"),
    "Window": (
        "window",
        "reference:quadratic n_blocks waived n_sweeps step_sum square_sum acceptance_sum",
    ),
    "Working": ("working problem", "weight response sigma own"),
}
OF_FOREST = "scale", "n_leaves", "acceptance", "block_acceptance"
DIGEST = "version 1: "  # marks a checkpoint's fingerprint


class Old:
    """An instance of a class that is gone. Pickle fills in its fields."""


def module_at(path: str) -> types.ModuleType:
    """One of our modules. If it is gone, an empty one takes its place, for pickle to find."""
    try:
        return importlib.import_module(path := f"tsbart_jax.{path}")
    except ModuleNotFoundError:
        return sys.modules.setdefault(path, types.ModuleType(path))


def add_stand_ins() -> None:
    """For the classes that are gone. One that is still in use does as well as a stand-in."""
    for path, names in PICKLED.items():
        module = module_at(path)
        for name in names.split():
            if not hasattr(module, name):
                setattr(module, name, type(name, (Old,), {"__module__": module.__name__}))


def from_file(container: zipfile.ZipFile, header: dict[str, Any]) -> dict[str, Any]:
    """The content of a file."""
    listed: dict[int, Any] = {}

    def build(node: Any, arrays: archive.Members | None) -> Any:
        """Without the arrays, it only lists them."""
        if isinstance(node, list):
            return [build(item, arrays) for item in node]
        if not isinstance(node, dict):
            return node
        if "array" in node:
            listed[node["array"]] = node["dtype"], node["shape"]
            return np.zeros(()) if arrays is None else arrays[str(node["array"])]
        for key, make in [("scalar", lambda a: a[()]), ("tuple", tuple), ("objects", _objects)]:
            if key in node:
                return make(build(node[key], arrays))
        fields = {key: build(item, arrays) for key, item in node["dict"].items()}
        return types.SimpleNamespace(_name=node["type"], **fields) if "type" in node else fields

    build(header["content"], None)
    arrays = archive.read_arrays(container, header, {str(i): listed[i] for i in sorted(listed)})
    content = build(header["content"], arrays)
    return {
        "estimator": content["estimator"],
        "parameters": record(content["parameters"]),
        "fit": from_fit(content["fit"]),
    }


def from_fit(fit: Any) -> dict[str, Any]:
    """One forest on a fixed baseline."""
    job, settings = fit.job, dict(fit.settings)
    problem = job.problem
    shards = record(problem.shards)
    for shard in shards:
        shard["likelihood"].get("noise", {})["heat"] = np.float32(0)
    forest = {"kind": "forest term"} | {
        name: record(getattr(problem, name))
        for name in ("tree_prior", "tau0", "n_trees", "max_leaves", "learn_scale", "moves")
    }
    candidates = [
        {
            "kind": "candidate",
            "number": old.number,
            "kappa": old.kappa,
            "terms": {
                "forest": forest | {"basis": record(old.basis), "width": old.rank},
                "offset": {"kind": "fixed term", "curve": record(fit.baseline)},
            },
            "chains": [
                _chain(chain, job.n_warmup, fit.sampler == "gaussian") for chain in old.chains
            ],
        }
        for old in job.candidates
    ]
    counts = "seed", "n_warmup", "n_draws", "thin", "compile_seconds", "sample_seconds"
    same = "target", "sampler", "facts", "n_hosts", "waic", "tuning", "chosen"
    return {name: record(getattr(fit, name)) for name in same} | {
        "kind": "fit",
        "columns": record(fit.schema),
        "outcome": _outcome(fit.outcome),
        "job": {name: getattr(job, name) for name in counts}
        | {
            "kind": "job",
            "problems": [{"kind": "problem", "shards": shards, "knots": problem.knots}],
            "candidates": candidates,
        },
        "tuned": bool(settings.pop("tuned")),
        "n_densities": settings.pop("n_densities"),
        "settings": record(settings),
        "fingerprint": fit.fingerprint and DIGEST + fit.fingerprint,
    }


def record(value: Any) -> Any:
    """Anything that maps field by field."""
    if isinstance(value, list):
        return [record(item) for item in value]
    if isinstance(value, dict):
        return {key: record(item) for key, item in value.items()}
    if _name(value) not in RECORDS:
        return value
    kind, fields = RECORDS[_name(value)]
    pairs = [(field.split(":")[0], field.split(":")[-1]) for field in fields.split()]
    today = KINDS.get(type(value), (kind, {}))[1]  # a class that is still in use has today's names
    return {"kind": kind} | {new: record(getattr(value, today.get(new, old))) for old, new in pairs}


def _name(value: Any) -> str:
    if isinstance(value, types.SimpleNamespace):
        return value._name
    return type(value).__name__ if type(value).__module__.startswith("tsbart_jax") else ""


def _objects(items: list[Any]) -> np.ndarray:
    return np.array(items, object)


def _outcome(outcome: Any) -> dict[str, Any]:
    if isinstance(outcome, list):
        return {"kind": "binary outcome", "name": outcome[0], "classes": outcome[1]}
    if _name(outcome) == "Scale":
        return {"kind": "continuous outcome", "scale": record(outcome)}
    return {"kind": "survival outcome", "periods": record(outcome)}


def _chain(chain: Any, n_warmup: int, normal: bool) -> dict[str, Any]:
    def carry(old: Any) -> dict[str, Any]:
        working = record(old.state.working)
        if normal:
            working["own"] = {"floor": np.float32(0)}
        elif working["own"] and chain.sweep >= n_warmup:  # one warm-up sweep left the test off
            working["own"]["waived"] = np.False_
        forest = {
            "kind": "forest state",
            "forest": record(old.state.forest),
            "scale": old.state.scale,
        }
        state = {
            "terms": {"forest": forest},
            "values": {"forest": old.state.fit},
            "working": working,
        }
        return {"kind": "carry", "state": {"kind": "state"} | state, "waic": record(old.waic)}

    def draws(old: Any) -> dict[str, Any]:
        trace = {f"forest_{k}" if k in OF_FOREST else k: values for k, values in old.trace.items()}
        forest = {name: getattr(old, name) for name in ("n_leaves", "leaf", "rule", "coefficients")}
        return {"kind": "draws", "trace": trace, "terms": {"forest": forest}}

    states, kept = list(map(carry, chain.states)), list(map(draws, chain.draws))
    return {"kind": "chain", "sweep": chain.sweep, "states": states, "draws": kept}
