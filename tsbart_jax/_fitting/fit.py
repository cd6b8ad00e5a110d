"""A fit, from its plan to its conclusion. It is all host data, so it can be saved."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._data import hosts
from tsbart_jax._data.findings import Flag
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.target import Target
from tsbart_jax._fitting.outcomes.base import Outcome
from tsbart_jax._mcmc.waic import pooled_waic
from tsbart_jax._model.draws import Draws
from tsbart_jax._model.forests import Forests
from tsbart_jax._posterior.diagnostics import spreads
from tsbart_jax._posterior.tuning import Tuning, chosen_position, tune
from tsbart_jax._running.job import Candidate, Job
from tsbart_jax._stored import stored
from tsbart_jax._terms.forest import forests_in


@stored(
    "fit",
    "columns target outcome job sampler settings facts n_hosts tuned n_densities fingerprint waic "
    "tuning chosen doubts sample flags engine",
    columns="schema",
    doubts="misfits",
)
@dataclass
class Fit:
    """`settings` are those it was made with, whatever happens to the estimator's afterwards."""

    schema: Schema
    target: Target
    outcome: Outcome
    job: Job
    sampler: str
    settings: dict[str, Any]
    facts: dict[str, str]
    n_hosts: int
    tuned: bool
    n_densities: float
    fingerprint: str = ""
    waic: dict[str, float] = field(default_factory=dict)  # by kappa's repr
    tuning: Tuning | None = None
    chosen: int | None = None  # a candidate's number, once any has draws
    misfits: list[str] = field(default_factory=list)  # about the model, as opposed to the chains
    sample: dict[str, Any] | None = None  # training rows, for a treatment's average effect
    flags: list[str] | None = None  # of `Findings`
    # The name of the engine of the last run, and the reason for it.
    engine: list[str] = field(default_factory=lambda: ["xla", "the only one in its release"])

    def __post_init__(self) -> None:
        if self.flags is None:  # release 0.2 kept them only as these lines of the summary
            lines = {"weights": Flag.ODD_WEIGHTS, "far responses": Flag.FAR_RESPONSES}
            self.flags = [flag.value for line, flag in lines.items() if line in self.facts]
        if "total weight" in self.facts and not self.flagged(Flag.WEIGHTED):  # as did 0.3 this one
            self.flags = [*self.flags, Flag.WEIGHTED.value]

    def flagged(self, flag: Flag) -> bool:
        """Whether reading the data raised it."""
        return flag in (self.flags or ())

    @property
    def candidates(self) -> list[Candidate]:
        """The chains that predictions come from, for each of the job's problems."""
        if self.chosen is None:
            raise RuntimeError(
                "The fit was interrupted before every chain had a draw. Continue it with "
                "sample_more(n_draws), or run fit again with the same checkpoint."
            )
        return [candidate for candidate in self.job.candidates if candidate.number == self.chosen]

    @property
    def candidate(self) -> Candidate:
        """Those of the first problem."""
        return self.candidates[0]

    @property
    def n_draws(self) -> int:
        """How many every such chain has."""
        return 0 if self.chosen is None else min(candidate.n_draws for candidate in self.candidates)

    def draws(self) -> list[list[Draws]]:
        """That many, by problem and chain."""
        return [candidate.draws(self.n_draws) for candidate in self.candidates]

    def forests(self, *names: str) -> list[Forests]:
        """Those of these forests that it has, from each of them."""
        chains = [chain.terms for part in self.draws() for chain in part]
        return [forests_in(terms[name]) for terms in chains for name in names if name in terms]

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

    def trace(self, in_units: bool = True) -> dict[str, np.ndarray]:
        """Everything traced, as (chain, draw) arrays. The main forest's names have no prefix.

        Over several problems the log likelihood is summed. A plain name is the first problem's,
        and the others' spreads between groups are named as in "group_scale (model 2)".
        """
        parts = [
            {
                name.removeprefix("forest_"): np.array(
                    [chain.trace[name] for chain in chains], float
                )
                for name in chains[0].trace
            }
            for chains in self.draws()
        ]
        trace = parts[0] | {"probes": np.concatenate([part["probes"] for part in parts], axis=-1)}
        trace["log_likelihood"] = (
            np.sum([part["log_likelihood"] for part in parts], 0) - self.log_jacobian
        )
        for number, part in enumerate(parts[1:], 2):
            trace |= {f"{k} (model {number})": a for k, a in spreads(part).items() if k != "sigma"}
        spread = self.outcome.link.unit if in_units else 1
        if in_units and "noise_level" in trace:  # users see the geometric mean over the rows
            trace["sigma"] = trace["sigma"] * np.exp(trace["noise_level"])
        return {
            k: values * spread if k.endswith(("scale", "sigma")) else values
            for k, values in trace.items()
        }

    def check_stored(self) -> None:
        """The outcome fits the target and the job, and the trees fit the columns."""
        self.outcome.check_parts(self.target, self.job.problems)
        parts = sorted(c.problem for c in self.job.candidates if c.number == self.chosen)
        whole = self.chosen is None or parts == list(range(len(self.job.problems)))
        invariants.require(whole, "the chosen kappa lacks its chains")
        n_codes = [feature.n_codes for feature in self.schema.usable.values()]
        for candidate in self.job.candidates:
            theirs = candidate.terms["forest"].tree_prior.n_codes[: len(n_codes)]
            invariants.require(list(theirs) == n_codes, "the trees do not fit the columns")
            for mark, groups in self.schema.groupings.items():
                present = candidate.terms[mark].present
                invariants.require(len(present) > len(groups.labels), "a group has no curve")
