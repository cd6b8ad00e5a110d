"""A fit as a file, or as the bytes in a pickle."""

import io
import os
from dataclasses import replace
from typing import Any

from tsbart_jax._fitting.fit import Fit
from tsbart_jax._model.draws import Draws
from tsbart_jax._planning.settings import UnsavedKernel
from tsbart_jax._storage import archive, files, records, version1


def save(path: archive.PathLike, arguments: dict[str, Any], fit: Fit) -> None:
    """Atomically."""
    with archive.replacing(path) as file:
        files.write(file, _content(arguments, fit), compress=fit.n_sampled is not None)


def load(path: archive.PathLike) -> tuple[dict[str, Any], Fit]:
    """The estimator's arguments, and its fit."""
    with open(path, "rb") as file:
        content = files.read(file, os.fspath(path))
    with archive.blaming(os.fspath(path)):
        return content["parameters"], _fit_in(content)


def concluded(fit: Fit) -> Fit:
    """A checkpoint from the middle of a run has yet to choose its kappa."""
    if not fit.job.complete or fit.chosen is None:
        fit.conclude()
    return fit


def pickled(fit: Fit) -> tuple[bytes, list[Any]]:
    """The file, and any of the user's own objects that it cannot hold."""
    file, foreign = io.BytesIO(), list[Any]()
    files.write(file, _content({}, fit), foreign)
    return file.getvalue(), foreign


def unpickled(stored: Any) -> Fit:
    """The inverse of `pickled`, or a migration of the objects that release 0.1 pickled."""
    if isinstance(stored, tuple):
        content = files.read(io.BytesIO(stored[0]), "The pickle", stored[1])
        with archive.blaming("The pickle"):
            return _fit_in(content)
    return records.decode(version1.from_fit(stored), {}, [])


def plain(kernel: Any) -> Any:
    """The stand-in for a kernel is private, so it is pickled as its record."""
    return records.Encoder()(kernel) if isinstance(kernel, UnsavedKernel) else kernel


def revived(kernel: Any) -> Any:
    """The inverse of `plain`."""
    return records.decode(
        version1.record(kernel) if isinstance(kernel, version1.Old) else kernel, {}, []
    )


def _content(arguments: dict[str, Any], fit: Fit) -> dict[str, Any]:
    """Each chain's draws go in one piece, however many chunks made them."""
    candidates = [
        replace(c, chains=[replace(a, draws=a.draws and [Draws.join(a.draws)]) for a in c.chains])
        for c in fit.job.candidates
    ]
    fit = replace(fit, job=replace(fit.job, candidates=candidates))
    return {"estimator": fit.outcome.estimator, "parameters": arguments, "fit": fit}


def _fit_in(content: dict[str, Any]) -> Fit:
    if not isinstance(content["fit"], Fit):
        raise ValueError("it holds no fit")
    return content["fit"]
