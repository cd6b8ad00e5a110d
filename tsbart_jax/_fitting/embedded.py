"""A planned fit for callers who run the sweeps themselves, inside their own JAX code."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from tsbart_jax._data.roles import for_sampler
from tsbart_jax._data.table import Table
from tsbart_jax._engines.choice import choose_engine, xla_on
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._planning.term import surface_of
from tsbart_jax._posterior.posterior import Posterior, Sampled
from tsbart_jax._running.job import Shard, Site
from tsbart_jax._threads import count_threads


class AtRows(eqx.Module):
    """The terms' samplers once more, on cells that are a table's rows in order."""

    terms: dict[str, Sampler]
    offset: Float[Any, "#block #row"]  # the fixed terms, in the user's units
    spread: Float[Any, ""]

    def __call__(self, state: sweep.State) -> Float[Array, "row *period"]:
        """Each row's latent value."""
        total = self.offset
        for name, term in self.terms.items():
            total = total + self.spread * term.value(term.rebuild_caches(state.terms[name]))
        return total[0] if len(total) == 1 else total.T


def model(fit: Fit, engine: str) -> sweep.Model:
    """The sampler's input, for the default device."""
    chosen = choose_engine(engine, xla_on(jax.devices()[0])).engine
    return fit.job.problems[0].model(fit.job.candidates[0].terms, engine=chosen)


def at_rows(fit: Fit, table: Table) -> AtRows:
    """At each row's exact target, or in every period."""
    terms, outcome, design = fit.job.candidates[0].terms, fit.outcome, fit.schema.design(table)
    t = outcome.targets_of(table, fit.schema, fit.target)
    knots, knot = fit.target.position(t.ravel()), np.arange(t.size).reshape(t.shape)
    marks = {name: for_sampler(mark[None]) for name, mark in design.marks.items()}
    site = Site(Shard(design.codes[:, None], knot, 1, None, knot[0], marks), knots)
    samplers = {name: term.sampler(site) for name, term in terms.items()}
    fixed = surface_of(
        {name: terms[name] for name, sampler in samplers.items() if sampler is None}, [], 0
    )
    offset = outcome.link.latent(fixed.alpha(knots)[knot, 0]).astype(np.float32)
    sampled = {name: sampler for name, sampler in samplers.items() if sampler is not None}
    return AtRows(sampled, offset, np.float32(outcome.link.unit))


def posterior(fit: Fit, records: dict[str, Any], n_chains: int, n_jobs: int | None) -> Posterior:
    """From the samplers' records of all the chains, one after another."""
    terms, records = fit.job.candidates[0].terms, jax.tree.map(np.asarray, records)
    kept = {name: terms[name].keep(record, 0, [fit.job.seed]) for name, record in records.items()}
    surface = surface_of(terms, [kept], len(jax.tree.leaves(records)[0]))
    surface = replace(surface, n_threads=count_threads(n_jobs))
    return fit.outcome.posterior(Sampled(fit.schema, fit.target, [surface], {}, n_chains))
