"""The life of an estimator: fitting, continuing, saving and reporting."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from tsbart_jax._checks import SamplingWarning, check_integer, warn
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.table import Table
from tsbart_jax._estimators import files, report
from tsbart_jax._estimators.fit import Fit, Reading, plan_fit
from tsbart_jax._estimators.settings import Settings, check_settings, resolve_devices
from tsbart_jax._posterior import plots
from tsbart_jax._posterior.archive import PathLike
from tsbart_jax._posterior.monotone import MonotoneSurface
from tsbart_jax._posterior.regions import Regions, find_regions
from tsbart_jax._posterior.summary import Summary
from tsbart_jax._posterior.surface import Surface
from tsbart_jax._running import memory, scheduler
from tsbart_jax._running.placement import Placement, count_threads

TRACED = ("scale", "log_likelihood", "n_leaves", "acceptance")


class Estimator(Settings, BaseEstimator):
    """Subclasses read their outcome, and say what the fitted surface means."""

    _fit: Fit
    _regions: list[Regions]  # found at the first prediction, and never stored

    def _read(self, table: Table, y: Any, sample_weight: Any, peers: Peers, **more: Any) -> Reading:
        raise NotImplementedError

    def log_likelihood(self, X: Any, y: Any) -> np.ndarray:
        """Each row's log likelihood under each draw: (chain, draw, row)."""
        raise NotImplementedError

    def _fit_data(
        self, X: Any, y: Any, sample_weight: Any, path: PathLike | None, seconds: float, **more: Any
    ) -> Self:
        check_settings(self)
        placement, peers = resolve_devices(self)
        reading = self._read(Table(X), y, sample_weight, peers, **more)
        parameters = self.get_params(deep=False)
        checkpoint = (
            None
            if path is None
            else files.Checkpoint(path, seconds, self._name(), parameters, reading)
        )
        fit = (checkpoint and checkpoint.recover()) or plan_fit(
            self, reading, files.storable(parameters)
        )
        del reading  # the rows are no longer needed, and may be many
        if checkpoint:
            checkpoint.start(fit)
        return self._run(fit, placement, peers, checkpoint)

    def _run(
        self, fit: Fit, placement: Placement, peers: Peers, checkpoint: files.Checkpoint | None
    ) -> Self:
        n_threads, devices = count_threads(self.n_jobs), placement.devices
        threads = f", up to {n_threads} threads" if type(placement) is Placement else ""
        fit.facts["device"] = f"{len(devices)} x {devices[0].device_kind}{threads}"
        try:
            scheduler.run(
                fit.job,
                placement,
                n_threads,
                self.progress,
                lambda: checkpoint.update(fit) if checkpoint else None,
            )
        except KeyboardInterrupt:
            if peers.n_hosts > 1:
                raise  # the other hosts cannot conclude without this one
        fit.conclude(peers)
        self._adopt(fit)
        if checkpoint:
            checkpoint.update(fit, now=True)
        for concern in report.concerns(fit):
            warn(concern, SamplingWarning)
        return self

    def _adopt(self, fit: Fit) -> None:
        """Replace all that an earlier fit left."""
        for name in [name for name in vars(self) if name.endswith("_") and name[0] != "_"]:
            delattr(self, name)
        self._fit, self._regions = fit, []
        self.complete_, self.sampler_ = fit.job.complete, fit.sampler
        names = fit.schema.names
        self.n_features_in_ = len(names)
        if fit.schema.named and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)
        if fit.chosen is None:
            return
        self.kappa_, self.waic_ = fit.candidate.kappa, fit.waic[repr(fit.candidate.kappa)]
        if fit.tuning is not None:
            self.tuning_ = fit.tuning
        extra = {"gaussian": ("sigma",), "surrogate": ("block_acceptance",)}.get(fit.sampler, ())
        trace = fit.trace()
        self.trace_ = {name: trace[name] for name in (*TRACED, *extra)}
        positions = np.array([*fit.schema.usable, 0])
        splits = [d.rule[d.leaf & (d.leaf - 1) > 0, 0] for d in fit.candidate.draws()]  # not slot 0
        counts = np.bincount(positions[np.concatenate(splits)], minlength=len(names))
        self.feature_importances_ = counts / np.maximum(counts.sum(), 1)

    def _fitted(self) -> Fit:
        check_is_fitted(self)
        return self._fit

    def _surface(self) -> Surface:
        fit = self._fitted()
        if not self._regions:
            self._regions.extend(find_regions(fit.candidate.draws()))
        parts = self._regions, fit.candidate.basis, fit.baseline, count_threads(self.n_jobs)
        monotone = fit.settings.get("monotone")
        return MonotoneSurface(*parts, monotone == "increasing") if monotone else Surface(*parts)

    def _by_chain(self, draws: np.ndarray) -> np.ndarray:
        """From (row, ..., draw) to (chain, draw, row, ...)."""
        n_chains = len(self._fit.candidate.chains)
        return np.moveaxis(draws, -1, 0).reshape(n_chains, -1, *draws.shape[:-1])

    @classmethod
    def _name(cls) -> str:
        return next(c.__name__ for c in cls.__mro__ if c.__module__.startswith(__package__))

    def sample_more(self, n_draws: int) -> Self:
        """Continue every chain for `n_draws` more draws, exactly as one longer run would have."""
        fit = self._fitted()
        check_integer("n_draws", n_draws, 1)
        placement, peers = resolve_devices(self)
        if peers != Peers(fit.n_hosts, len(fit.job.problem.shards)):
            raise ValueError(
                f"The fit has {len(fit.job.problem.shards)} shards of rows on each of "
                f"{fit.n_hosts} hosts. Set shard_rows and devices as they were."
            )
        total = int(n_draws) + (0 if fit.chosen is None else fit.candidate.n_draws)
        last = fit.job.candidates[-1]
        memory.require_memory(
            memory.draw_needs(total * len(last.chains), fit.job.problem.n_trees, last.basis.rank)
        )
        return self._run(fit.extended(total), placement, peers, None)

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically and without pickle. `load` reads it."""
        files.write_model(path, self._name(), self.get_params(deep=False), self._fitted())

    def summary(self) -> Summary:
        """A printable account of the data, the settings and convergence."""
        return report.summarise(self._name(), self._fitted())

    def to_arviz(self, X: Any = None, y: Any = None, **more: Any) -> Any:
        """The draws in ArviZ's container; with `X` and `y`, the pointwise log likelihood too.

        For survival, `entry=` is passed on to `log_likelihood`.
        """
        trace = self._fitted().trace()
        if (X is None) != (y is None) or (X is None and more):
            raise ValueError("The log likelihood needs both X and y. Pass both, or neither.")
        pointwise = None if X is None else self.log_likelihood(X, y, **more)
        return report.inference_data({name: trace[name] for name in self.trace_}, pointwise)

    def plot_importances(self, ax: Any = None) -> Any:
        """Draw `feature_importances_` as bars, and return the Matplotlib axis."""
        schema = self._fitted().schema
        shown = [i for i, feature in enumerate(schema.features) if feature is not None]
        return plots.bars(ax, [schema.names[i] for i in shown], self.feature_importances_[shown])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.target_tags.required = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """JAX devices cannot be copied, so the clone shares them."""
        parameters = self.get_params(deep=False)
        return type(self)(
            **{k: v if k == "devices" else clone(v, safe=False) for k, v in parameters.items()}
        )

    def __getstate__(self) -> dict[str, Any]:
        """Devices belong to one process, so a pickle forgets them."""
        state = super().__getstate__() | {"devices": None}
        return state | {"_regions": []} if "_regions" in state else state
