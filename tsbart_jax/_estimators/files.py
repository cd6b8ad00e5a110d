"""Saved models and checkpoints, which are the same kind of file."""

import glob
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tsbart_jax import kernels
from tsbart_jax._checks import SamplingWarning, check_between, warn
from tsbart_jax._data import columns, features, outcomes, periods, schema
from tsbart_jax._estimators.fit import Fit, Reading
from tsbart_jax._mcmc import state, waic
from tsbart_jax._mcmc.likelihoods import base, gaussian, latent, probit, rounded, surrogate
from tsbart_jax._model import baseline, basis, draws, prior, rules, trees
from tsbart_jax._posterior import archive, tuning
from tsbart_jax._running import chunk, job

MOST_OVERHEAD = 0.03  # checkpoints are spaced out if writing them would take more of the time
INCIDENTAL = ("n_jobs", "devices", "progress")  # these may change between a run and its resumption


@dataclass(frozen=True)
class UnsavedKernel(kernels.Kernel):
    """Stands in for a user's kernel, whose code a file cannot hold."""

    name: str

    def correlation(self, distance: np.ndarray, length_scale: float) -> np.ndarray:
        """Predictions use the stored basis, so only a new fit gets here."""
        raise ValueError(
            f"The kernel {self.name} was not saved. Give it again: set_params(kernel=...)."
        )


# These names, and the fields of these classes, are the file format.
TYPES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(
            Fit,
            UnsavedKernel,
            tuning.Tuning,
            prior.Prior,
            baseline.Baseline,
            basis.Axis,
            basis.Basis,
        ),
        *(kernels.SquaredExponential, kernels.Matern32, kernels.Matern52, kernels.Periodic),
        *(
            columns.Units,
            features.Feature,
            outcomes.Scale,
            periods.Periods,
            schema.Schema,
            schema.Target,
        ),
        *(job.Job, job.Problem, job.Shard, job.Candidate, job.Chain, chunk.Carry, waic.Waic),
        *(draws.Draws, rules.TreePrior, trees.Trees, trees.Rule, state.State, state.Forest),
        *(base.Working, gaussian.Gaussian, gaussian.Noise, rounded.Rounded, latent.Latent),
        *(
            probit.Trials,
            probit.Histories,
            surrogate.Surrogate,
            surrogate.Reference,
            surrogate.Window,
        ),
    )
}


def storable(parameters: dict[str, Any]) -> dict[str, Any]:
    """An estimator's arguments, without the objects that belong to one process."""
    stored = parameters | {"devices": None}
    kernel = stored["kernel"]
    if isinstance(kernel, kernels.Kernel) and type(kernel) not in TYPES.values():
        stored["kernel"] = UnsavedKernel(type(kernel).__name__)
    if isinstance(stored["random_state"], np.random.Generator | np.random.RandomState):
        stored["random_state"] = None
    return stored


def write_model(
    path: archive.PathLike, estimator: str, parameters: dict[str, Any], fit: Fit
) -> None:
    """Each chain's draws go in one piece, however many chunks made them."""
    candidates = [
        replace(
            c, chains=[replace(a, draws=a.draws and [draws.Draws.join(a.draws)]) for a in c.chains]
        )
        for c in fit.job.candidates
    ]
    fit = replace(fit, job=replace(fit.job, candidates=candidates))
    archive.write(
        path, {"estimator": estimator, "parameters": storable(parameters), "fit": fit}, TYPES
    )


def read_model(path: archive.PathLike) -> tuple[str, dict[str, Any], Fit]:
    """The estimator's name, its arguments and its fit."""
    content = archive.read(path, TYPES)
    return content["estimator"], content["parameters"], content["fit"]


class Checkpoint:
    """A model file that is rewritten as the fit goes."""

    def __init__(
        self,
        path: archive.PathLike,
        seconds: float,
        estimator: str,
        parameters: dict[str, Any],
        reading: Reading,
    ) -> None:
        check_between("checkpoint_seconds", seconds)
        rows = reading.rows
        if rows.peers.n_hosts > 1:
            raise ValueError(
                "checkpoint does not work across hosts. Use save and sample_more in turn."
            )
        self.path, self.seconds, self.estimator, self.parameters = (
            Path(path),
            seconds,
            estimator,
            parameters,
        )
        kernel = parameters["kernel"]
        shape = []  # a user's kernel is known by its values
        if isinstance(storable(parameters)["kernel"], UnsavedKernel):
            width = rows.target.axis.width
            shape = [np.float32(kernel.correlation(np.linspace(0, width, 9), width))]
        codes = [rows.schema, rows.target.name, rows.codes, rows.weight, rows.peers.n_shards]
        self.fingerprint = archive.fingerprint([*codes, *reading.observed, *shape], TYPES)
        self._due = 0.0

    def recover(self) -> Fit | None:
        """The fit in the file, if there is one. A file from another fit is refused, untouched."""
        for partial in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"):
            os.remove(partial)  # left by a process that was killed while writing
        if not self.path.exists():
            return None
        estimator, theirs, fit = read_model(self.path)
        differing = (
            ["estimator"]
            if estimator != self.estimator
            else [
                name
                for name, value in storable(self.parameters).items()
                if name not in INCIDENTAL
                and archive.fingerprint(value, TYPES)
                != archive.fingerprint(theirs.get(name), TYPES)
            ]
        )
        if differing or fit.fingerprint != self.fingerprint:
            cause = f"other settings ({', '.join(differing)})" if differing else "other data"
            raise ValueError(
                f"The checkpoint {self.path} is from a fit with {cause}, and is left as it is. Use "
                "the same data and settings to resume it, or another path to start afresh."
            )
        return fit

    def start(self, fit: Fit) -> None:
        """The first write, which fails before any sampling if the path is no good."""
        fit.fingerprint = self.fingerprint
        if not self.path.exists():
            write_model(self.path, self.estimator, self.parameters, fit)
        self._due = time.monotonic() + self.seconds

    def update(self, fit: Fit, now: bool = False) -> None:
        """Write if it is time. A failure costs a warning, and neither the run nor the last file."""
        start = time.monotonic()
        if not now and start < self._due:
            return
        try:
            write_model(self.path, self.estimator, self.parameters, fit)
        except OSError as error:
            warn(
                f"Could not write the checkpoint {self.path} ({error}). The last good one is kept, "
                "and sampling goes on. Free some disk space.",
                SamplingWarning,
            )
        self._due = start + max(self.seconds, (time.monotonic() - start) / MOST_OVERHEAD)
