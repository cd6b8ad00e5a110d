"""What a finished fit shows: its posterior, its attributes, and draws from its prior."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from tsbart_jax import _native
from tsbart_jax._checks import SamplingWarning, check_integer, warn
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.table import Table
from tsbart_jax._engines.choice import choose_engine
from tsbart_jax._engines.native import Native
from tsbart_jax._fitting.devices import resolve_devices
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.plan import terms_by_kappa
from tsbart_jax._memory import require_memory
from tsbart_jax._planning.outcome import arguments_of, outcome_of
from tsbart_jax._planning.settings import Settings, kappa_grid, resolve_seed
from tsbart_jax._planning.term import surfaces_of
from tsbart_jax._posterior.device import DeviceSum
from tsbart_jax._posterior.monotone import MonotoneSurface
from tsbart_jax._posterior.native_sum import NativeSum
from tsbart_jax._posterior.posterior import Posterior, Sampled
from tsbart_jax._posterior.regions import RegionSum
from tsbart_jax._posterior.surface import Surface, Varying
from tsbart_jax._running.forks import forked
from tsbart_jax._running.placement import LanesTogether, choose_placement
from tsbart_jax._threads import count_threads
from tsbart_jax._types import TableLike


class Result:
    """A fit, and its posterior, which the first prediction builds while any others wait."""

    def __init__(self, fit: Fit, every: int = 1) -> None:
        self.fit, self._every = fit, every
        self._lock = threading.Lock()
        self._posterior: Posterior | None = None
        self._on_device: dict[Any, list[Varying]] = {}

    def thinned(self, n_draws: int) -> "Result":
        """With about so many draws in all, evenly spaced."""
        every = len(self.fit.candidate.chains) * self.fit.n_draws // n_draws
        return Result(self.fit, every) if every > 1 else self

    def posterior(self, n_jobs: int | None, devices: Any = None, engine: str = "auto") -> Posterior:
        """With a warning, each time, if the fit is not complete."""
        fit = self.fit
        with self._lock:
            if self._posterior is None:
                self._posterior = _posterior(fit, self._every)
        if not fit.job.complete:
            warn(
                f"Incomplete: this comes from an interrupted fit, with {fit.n_draws:,} of "
                f"{fit.job.n_draws:,} draws per chain. sample_more(n_draws) continues it.",
                SamplingWarning,
            )
        whole = self._posterior.surface
        surface = replace(
            whole,
            n_threads=count_threads(n_jobs),
            accelerated=lambda: self._accelerated(whole, devices, engine),
        )
        return replace(self._posterior, surface=surface)

    def _accelerated(self, surface: Surface, devices: Any, engine: str) -> list[Varying]:
        def each_forest(faster: Callable[[RegionSum], Varying]) -> list[Varying]:
            return [faster(t) if isinstance(t, RegionSum) else t for t in surface.varying]

        on_host = forked() or jax.process_count() > 1
        placement = None if on_host else choose_placement(devices, shard_rows=False)
        if isinstance(placement, LanesTogether):
            with self._lock:
                if (device := placement.local_device) not in self._on_device:
                    self._on_device[device] = each_forest(lambda term: DeviceSum.of(term, device))
                return self._on_device[device]
        if choose_engine(engine).engine is Native and (kernel := _native.kernel()):
            return each_forest(lambda term: NativeSum.of(term, kernel))
        return each_forest(lambda term: replace(term, dtype=np.float32))


def attributes(fit: Fit) -> dict[str, Any]:
    """A fitted estimator's public ones."""
    names = fit.schema.names
    found = {"complete_": fit.job.complete, "sampler_": fit.sampler, "n_features_in_": len(names)}
    found |= {"engine_": fit.engine[0], "warp_": fit.target.axis.warp} | fit.outcome.attributes(
        fit.target
    )
    if fit.schema.named and all(isinstance(name, str) for name in names):
        found["feature_names_in_"] = np.array(names, object)
    if fit.chosen is None:
        return found
    if fit.tuning is not None:
        found["tuning_"] = fit.tuning
    for component in fit.outcome.components:
        found |= component.attributes(fit)
    trace, shown = fit.trace(), [about.name for about in fit.traced.values() if about.shown]
    return found | {
        "kappa_": fit.candidate.kappa,
        "waic_": fit.waic[repr(fit.candidate.kappa)],
        "trace_": {name: trace[name] for name in shown if name in trace},
    }


def prior_draws(settings: Settings, fit: Fit | None, X: TableLike, n_draws: int) -> np.ndarray:
    """Of the mean, under the fit's model or, without one, under what X and the settings give."""
    (kind := outcome_of(settings)).check_settings(settings)
    check_integer("n_draws", n_draws, 1)
    kind.check_prior_draws(fit.settings if fit else arguments_of(settings))
    if fit is not None:
        schema, target, outcome = fit.schema, fit.target, fit.outcome
        by_problem = [candidate.terms for candidate in fit.candidates]
    elif len(kappa_grid(settings)) > 1:
        raise ValueError("sample_prior needs one kappa before fit. Set kappa to a number.")
    else:
        table = Table(X)
        schema, target, outcome = kind.blank(settings, table)
        knots = target.axis.position(target.grid)
        rows = Rows(schema, target, schema.design(table), np.ones(table.n_rows), knots)
        by_problem = list(terms_by_kappa(settings, rows, outcome).values())
    require_memory(
        *(term.draw_needs(3 * n_draws) for terms in by_problem for term in terms.values())
    )
    rng = np.random.default_rng(resolve_seed(settings.random_state))
    surfaces = []
    with jax.default_device(resolve_devices(settings)[0].local_device):
        for terms in by_problem:
            draws = {name: term.from_prior(rng, n_draws) for name, term in terms.items()}
            surfaces += surfaces_of(terms, [draws], n_draws)
    posterior = outcome.posterior(Sampled(schema, target, surfaces, {}))
    surface = replace(posterior.surface, n_threads=count_threads(settings.n_jobs))
    return replace(posterior, surface=surface).draws(X)[0]


def _posterior(fit: Fit, every: int) -> Posterior:
    surfaces, numbers = [], np.arange(0, fit.n_draws, every)
    for candidate, chains in zip(fit.candidates, fit.draws(), strict=True):
        terms, kept = candidate.terms, [chain.terms for chain in chains]
        if every > 1:
            kept = [{k: terms[k].taken(v, numbers) for k, v in chain.items()} for chain in kept]
        surfaces += surfaces_of(terms, kept, len(numbers))
    if monotone := fit.settings.get("monotone"):
        surfaces = [
            MonotoneSurface(**vars(replace(s, is_sum=False)), increasing=monotone == "increasing")
            for s in surfaces
        ]
    n_chains = len(fit.candidate.chains)
    trace = {name: values[:, ::every] for name, values in fit.trace(False).items()}
    weight_type = fit.settings.get("weight_type", "frequency")
    sampled = Sampled(fit.schema, fit.target, surfaces, trace, n_chains, weight_type)
    return fit.outcome.posterior_of_fit(sampled, fit)
