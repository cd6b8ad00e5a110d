"""A model file that is rewritten as the fit goes, and that the same call resumes."""

import contextlib
import glob
import os
import time
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from tsbart_jax._checks import SamplingWarning, check_between, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.rows import Data
from tsbart_jax._fitting import saving
from tsbart_jax._fitting.fingerprint_version1 import old_fingerprint
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._planning.outcome import arguments_of, outcome_of
from tsbart_jax._planning.settings import Settings, UnsavedKernel, resolve_kernel
from tsbart_jax._storage import version1
from tsbart_jax._storage.archive import PathLike
from tsbart_jax._storage.records import fingerprint

MOST_OVERHEAD = 0.03  # checkpoints are spaced out if writing them would take more of the time
INCIDENTAL = "engine", "n_jobs", "devices", "progress"  # a resumed run may change these


class Checkpoint:
    """The file, and when to write it."""

    def __init__(self, path: PathLike, seconds: float, settings: Settings) -> None:
        check_between("checkpoint_seconds", seconds)
        hosts.require_one("checkpoint", "Use save and sample_more in turn.")
        self.path, self.seconds, self.settings, self._due = Path(path), seconds, settings, 0.0
        self.arguments = arguments_of(settings)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other fits off this path. The system frees the lock of a process that is killed."""
        import filelock  # which is slow to import

        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The checkpoint {self.path} is in a folder that does not exist. Make it first."
            )
        marker = self.path.with_name(f".{self.path.name}.lock")
        lock = filelock.FileLock(marker, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise RuntimeError(
                f"The checkpoint {self.path} is in use by another fit, which holds a lock on it. "
                "Wait for that fit to end, or give this one a checkpoint path of its own."
            ) from None
        try:
            for partial in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"):
                os.remove(partial)  # left by a process that was killed while writing
            yield
        finally:
            with contextlib.suppress(OSError):
                marker.unlink()
            lock.release()

    def start(self, fit: Fit) -> None:
        """The first write, which fails before any sampling if the path is no good."""
        if not self.path.exists():
            saving.save(self.path, self.arguments, fit)
        self._due = time.monotonic() + self.seconds

    def update(self, fit: Fit, now: bool = False) -> None:
        """Write if it is time. A failure costs a warning, and neither the run nor the last file."""
        start = time.monotonic()
        if not now and start < self._due:
            return
        try:
            saving.save(self.path, self.arguments, fit)
        except OSError as error:
            warn(
                f"Could not write the checkpoint {self.path} ({error}). The last good one is kept, "
                "and sampling goes on. Free some disk space.",
                SamplingWarning,
            )
        self._due = start + max(self.seconds, (time.monotonic() - start) / MOST_OVERHEAD)


class FitCheckpoint(Checkpoint):
    """The data are known by their raw values, so no later change to their binning matters."""

    def __init__(self, path: PathLike, seconds: float, settings: Settings, data: Data) -> None:
        super().__init__(path, seconds, settings)
        table, observed = data.table, outcome_of(settings).observed(settings, data)
        columns = [_digest(table.column(i)) for i in range(len(table.names))]
        others = [*map(_digest, observed), data.weight, data.n_shards]
        self._data = [list(map(str, table.names)), columns, fingerprint(others)]

    def recover(self, data: Data) -> Fit | None:
        """The fit in the file, if there is one. A file from another fit is refused, untouched."""
        if not self.path.exists():
            return None
        theirs, fit = saving.load(self.path)
        # An argument that the file's release did not have must be at its default.
        theirs = {field.name: field.default for field in fields(self.settings)} | theirs
        ours, theirs = map(outcome_of(self.settings).resolved, (self.arguments, theirs))
        differing = [
            name
            for name, value in ours.items()
            if name not in INCIDENTAL and fingerprint(value) != fingerprint(theirs[name])
        ]
        differing = differing if type(fit.outcome) is outcome_of(self.settings) else ["estimator"]
        old = fit.fingerprint.startswith(version1.DIGEST)
        if differing or fit.fingerprint != (
            old_fingerprint(fit, data, self._kernel(fit)) if old else self._fingerprint(fit)
        ):
            cause = f"other settings ({', '.join(differing)})" if differing else "other data"
            raise ValueError(
                f"The checkpoint {self.path} is from a fit with {cause}, and is left as it is. Use "
                "the same data and settings to resume it, or another path to start afresh."
            )
        if old:
            warn(
                f"The checkpoint {self.path} is from release 0.1, and finishes under that "
                "release's model, whose baseline is fixed. For today's defaults, fit with another "
                "path.",
                SamplingWarning,
            )
        return fit

    def start(self, fit: Fit) -> None:
        """Mark the fit with its data, before the first write."""
        fit.fingerprint = self._fingerprint(fit)
        super().start(fit)

    def _fingerprint(self, fit: Fit) -> str:
        return fingerprint([self._data, self._kernel(fit)])

    def _kernel(self, fit: Fit) -> list[Any]:
        """A user's kernel is known by its values."""
        if not isinstance(self.arguments["kernel"], UnsavedKernel):
            return []
        kernel, width = resolve_kernel(self.settings, fit.target.units), fit.target.axis.width
        return [np.float32(kernel.correlation(np.linspace(0, width, 9), width))]


class ChainsCheckpoint(Checkpoint):
    """For a fitted model whose chains go on. The file must hold those same chains."""

    def further_of(self, fit: Fit) -> Fit:
        """This fit or the file's, whichever has gone further."""
        if not self.path.exists():
            return fit
        theirs = saving.concluded(saving.load(self.path)[1])
        if _chains_of(theirs) != _chains_of(fit):
            raise ValueError(
                f"The checkpoint {self.path} is from a fit with other data, settings or "
                "random_state, and is left as it is. To continue that fit, load it and call "
                "sample_until on it. To continue this one, use another path."
            )
        return theirs if theirs.n_draws > fit.n_draws else fit


def _chains_of(fit: Fit) -> str:
    """A digest of all that the draws follow from."""
    job, ignored = fit.job, (*INCIDENTAL, "n_draws")
    settings = {name: value for name, value in fit.settings.items() if name not in ignored}
    return fingerprint([job.seed, job.n_warmup, job.thin, job.problems, settings, fit.link.unit])


def _digest(column: Column | np.ndarray) -> str:
    if isinstance(column, np.ndarray) or not column.levels:
        values = (column.values if isinstance(column, Column) else column).astype(float)
        return fingerprint(np.where(np.isnan(values), np.inf, values))
    labels = np.array(column.labels)
    labels, place = (
        (labels, np.arange(len(labels))) if column.ranked else np.unique(labels, False, True)
    )
    codes = np.r_[place, -1][np.nan_to_num(column.values, nan=-1).astype(np.int64)]
    return fingerprint([labels.tolist(), codes])
