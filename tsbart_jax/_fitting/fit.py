"""A fit, from its plan to its conclusion. It is all host data, so it can be saved."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._data import hosts
from tsbart_jax._mcmc.waic import pooled_waic
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.outcome import Outcome
from tsbart_jax._posterior.diagnostics import Spread, Trace, without_idle_scales
from tsbart_jax._posterior.links import Link
from tsbart_jax._results.tuning import chosen_position, tune
from tsbart_jax._stored import stored


@stored(
    "fit",
    "columns target outcome job sampler settings facts n_hosts tuned n_densities fingerprint waic "
    "tuning chosen doubts sample flags engine versions n_sampled",
    columns="schema",
    doubts="misfits",
)
@dataclass
class Fit(Fitted):
    """With its outcome, which lists its components."""

    outcome: Outcome = field(kw_only=True)

    @property
    def link(self) -> Link:
        """The outcome's link."""
        return self.outcome.link

    def extended(self, n_draws: int) -> "Fit":
        """A copy with a new goal, so that a run that fails leaves this fit as it is."""
        candidates = [replace(c, chains=list(c.chains)) for c in self.job.candidates]
        job = replace(self.job, candidates=candidates, n_draws=n_draws)
        return replace(self, job=job, waic=dict(self.waic), facts=dict(self.facts))

    def conclude(self) -> None:
        """Score the kappas that have draws and choose one. A finished job drops the others."""
        job = self.job
        unready = {candidate.number for candidate in job.candidates if not candidate.n_draws}
        scored = {
            candidate.kappa: candidate.number
            for candidate in job.candidates
            if candidate.number not in unready
        }
        if not scored:
            return
        for kappa in scored:  # independent problems' WAICs add up
            total = sum(
                pooled_waic(
                    [chain.states[i].waic for chain in candidate.chains],
                    shard.likelihood.unit_weight,
                )
                for candidate in job.candidates
                if candidate.kappa == kappa
                for i, shard in enumerate(job.problems[candidate.problem].shards)
            )
            units = self.log_jacobian + self.outcome.log_widths
            self.waic[repr(kappa)] = float(hosts.total(total)) + 2 * units
        best = 0
        if (self.tuning is None and self.tuned) or len(job.candidates) > len(job.problems):
            self.tuning = tune(
                np.array(list(scored)), np.array([self.waic[repr(k)] for k in scored])
            )
            best = chosen_position(self.tuning)
        self.chosen = list(scored.values())[best]
        for candidate in self.candidates:
            candidate.chains = [
                replace(c, draws=[part.in_memory() for part in c.draws]) for c in candidate.chains
            ]
        if job.complete:
            job.candidates = self.candidates

    @property
    def log_jacobian(self) -> float:
        """What standardising the response added to the log likelihood."""
        return self.n_densities * math.log(self.outcome.link.unit)

    @property
    def traced(self) -> dict[str, Trace]:
        """What the components and the outcome say of their traces, by the samplers' own names."""
        found = {"log_likelihood": Trace("log_likelihood", shown=True)} | self.outcome.traced
        for component in self.outcome.components:
            found |= component.traces(self)
        return found

    def trace(self, in_units: bool = True) -> dict[str, np.ndarray]:
        """Everything that was traced, as (chain, draw) arrays under the names that users see.

        Over several problems the log likelihood is summed. A plain name is the first problem's,
        and the others' spreads are named as in "group_scale (model 2)".
        """
        traced, trace = self.traced, {}
        parts = [
            {
                key: np.array([chain.trace[key] for chain in chains], float)
                for key in chains[0].trace
            }
            for chains in self.draws()
        ]
        for number, part in enumerate(parts, 1):
            for key, values in part.items():
                about = traced.get(key, Trace(key))
                if in_units and about.has_units:
                    values = values * np.exp(part.get(about.log_factor, 0)) * self.link.unit
                if number == 1 or about.spread:
                    trace[about.name + f" (model {number})" * (number > 1)] = values
        total = np.sum([part["log_likelihood"] for part in parts], 0) - self.log_jacobian
        probes = np.concatenate([part["probes"] for part in parts], axis=-1)
        return trace | {"log_likelihood": total, "probes": probes}

    def spreads(self) -> dict[str, Spread]:
        """All that bands depend on, besides the fitted values."""
        kinds = {about.name: about.spread for about in self.traced.values()}
        trace = self.trace()
        pairs = ((name, kinds.get(name.partition(" ")[0]), a) for name, a in trace.items())
        found = {name: Spread(kind, draws) for name, kind, draws in pairs if kind}
        found = without_idle_scales(found, trace["log_likelihood"])
        return found | self.outcome.spreads(self)

    def check_stored(self) -> None:
        """The outcome fits the target and the job, and no spread is negative."""
        self.outcome.check_parts(self.target, self.job.problems)
        parts = sorted(c.problem for c in self.job.candidates if c.number == self.chosen)
        whole = self.chosen is None or parts == list(range(len(self.job.problems)))
        invariants.require(whole, "the chosen kappa lacks its chains")
        for component in self.outcome.components:
            component.check_stored(self)
        scales = [key for key, about in self.traced.items() if about.spread]
        for chain in (chain for candidate in self.job.candidates for chain in candidate.chains):
            for draws in chain.draws:
                invariants.not_negative(**{key: draws.trace.get(key) for key in scales})
