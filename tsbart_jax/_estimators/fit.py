"""A fit, from its plan to its conclusion. It is all host data, so it can be pickled and saved."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from tsbart_jax._checks import check_integer
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.schema import Schema, Target
from tsbart_jax._estimators.settings import (
    Settings,
    kappa_grid,
    leaf_limit,
    resolve_kernel,
    resolve_seed,
)
from tsbart_jax._estimators.shards import Arranged, Rows
from tsbart_jax._mcmc.waic import pooled_waic
from tsbart_jax._model.baseline import Baseline
from tsbart_jax._model.basis import make_basis
from tsbart_jax._model.prior import Prior
from tsbart_jax._posterior.tuning import Tuning, chosen_position, tune
from tsbart_jax._running import memory
from tsbart_jax._running.job import Candidate, Chain, Job, Problem, padded_ranks


class Reading(NamedTuple):
    """The training data, checked and binned."""

    rows: Rows
    outcome: Any  # what maps results back to the user's terms: a scale, the classes or the periods
    observed: list[np.ndarray]  # the rest of the data, to tell one data set from another
    facts: dict[str, str]  # for the summary
    arrange: Callable[[], Arranged]  # the costly part, which a checkpoint makes needless
    n_densities: float = 0.0  # how many rows' likelihoods are densities, which have units


@dataclass
class Fit:
    """`settings` are those it was made with, whatever happens to the estimator's afterwards."""

    schema: Schema
    target: Target
    outcome: Any
    baseline: Baseline
    job: Job
    sampler: str
    settings: dict[str, Any]
    facts: dict[str, str]
    n_hosts: int
    fingerprint: str = ""
    waic: dict[str, float] = field(default_factory=dict)  # by kappa's repr
    tuning: Tuning | None = None
    chosen: int | None = None  # a candidate's number, once any has draws

    @property
    def candidate(self) -> Candidate:
        """The chains that predictions come from."""
        if self.chosen is None:
            raise RuntimeError(
                "The fit was interrupted before every chain had a draw. Continue it with "
                "sample_more(n_draws), or run fit again with the same checkpoint."
            )
        return next(c for c in self.job.candidates if c.number == self.chosen)

    def extended(self, n_draws: int) -> "Fit":
        """A copy with a new goal, so that a run that fails leaves this fit as it is."""
        candidates = [replace(c, chains=list(c.chains)) for c in self.job.candidates]
        job = replace(self.job, candidates=candidates, n_draws=n_draws)
        return replace(self, job=job, waic=dict(self.waic), facts=dict(self.facts))

    def conclude(self, peers: Peers) -> None:
        """Score the candidates that have draws and choose one. A finished job drops the others."""
        job = self.job
        scored = [candidate for candidate in job.candidates if candidate.n_draws]
        if not scored:
            return
        for candidate in scored:
            parts = [
                pooled_waic(
                    [chain.states[i].waic for chain in candidate.chains],
                    shard.likelihood.unit_weight,
                )
                for i, shard in enumerate(job.problem.shards)
            ]
            self.waic[repr(candidate.kappa)] = float(peers.sum(sum(parts))) + 2 * self.log_jacobian
        best = scored[0]
        if (self.tuning is None and self.settings["tuned"]) or len(job.candidates) > 1:
            kappa = [candidate.kappa for candidate in scored]
            self.tuning = tune(np.array(kappa), np.array([self.waic[repr(k)] for k in kappa]))
            best = scored[chosen_position(self.tuning)]
        self.chosen = best.number
        best.chains = [
            replace(c, draws=[part.in_memory() for part in c.draws]) for c in best.chains
        ]
        if job.complete:
            job.candidates = [best]

    @property
    def log_jacobian(self) -> float:
        """What standardising the response added to the log likelihood."""
        return self.settings["n_densities"] * math.log(self.spread)

    @property
    def spread(self) -> float:
        """The user's units in one of the sampler's."""
        return getattr(self.outcome, "spread", 1.0)

    def trace(self) -> dict[str, np.ndarray]:
        """Everything traced, as (chain, draw) arrays in the user's units."""
        chains = self.candidate.draws()
        trace = {
            name: np.array([c.trace[name] for c in chains], np.float64) for name in chains[0].trace
        }
        trace["log_likelihood"] -= self.log_jacobian
        return trace | {name: trace[name] * self.spread for name in ("scale", "sigma")}


def plan_fit(settings: Settings, reading: Reading, recorded: dict[str, Any]) -> Fit:
    """Build the bases, check the memory, fit the baseline and lay out the lanes."""
    rows, prior, kappas = reading.rows, settings.prior or Prior(), kappa_grid(settings)
    kernel = resolve_kernel(settings, rows.target.units)
    bases = [make_basis(kernel, kappa, rows.target.axis, rows.knots) for kappa in kappas]
    if rows.knot is None:  # hazards are only ever wanted at the knots
        bases = [replace(b, projection=b.projection[:, : b.n_sampled]) for b in bases]
    needs = memory.draw_needs(
        settings.n_chains * settings.n_draws, settings.n_trees, bases[-1].rank
    )
    memory.require_memory(needs)
    check_integer(
        "n_warmup + n_draws * thin",
        settings.n_warmup + settings.n_draws * settings.thin,
        1,
        2**31 - 1,
    )
    arranged = reading.arrange()
    problem = Problem(
        shards=arranged.shards,
        knots=rows.knots,
        tree_prior=rows.schema.tree_prior(prior, settings.max_depth),
        tau0=arranged.tau0,
        n_trees=int(settings.n_trees),
        max_leaves=leaf_limit(settings, rows.peers.sum(rows.weight.sum())),
        learn_scale=bool(prior.learn_eta),
        moves=settings.moves,
    )
    ranks = padded_ranks([basis.n_sampled for basis in bases])
    n_live = settings.n_chains * len(problem.shards)
    lane = memory.lane_needs(problem, max(ranks))
    memory.require_memory(needs | {name: n_live * size for name, size in lane.items()})
    candidates = [
        Candidate(number, kappa, basis, rank, [Chain()] * settings.n_chains)
        for number, (kappa, basis, rank) in enumerate(zip(kappas, bases, ranks, strict=True))
    ]
    seed = rows.peers.gather(resolve_seed(settings.random_state))[0]
    job = Job(
        problem, candidates, seed, int(settings.n_warmup), int(settings.n_draws), int(settings.thin)
    )
    facts = {"rows": f"{int(rows.peers.sum(len(rows.weight))):,}"}
    if rows.peers.max((rows.weight != 1).any()):
        facts["total weight"] = f"{rows.peers.sum(rows.weight.sum()):,.10g}"
    extra = {"tuned": np.iterable(settings.kappa), "n_densities": reading.n_densities}
    return Fit(
        rows.schema,
        rows.target,
        reading.outcome,
        arranged.baseline,
        job,
        arranged.sampler,
        recorded | extra,
        facts | reading.facts,
        rows.peers.n_hosts,
    )
