"""A fit as its outcome and its components see it. `_fitting.fit.Fit` adds the outcome itself."""

import abc
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tsbart_jax._data.findings import Flag
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.target import Target
from tsbart_jax._model.draws import Draws
from tsbart_jax._posterior.links import Link
from tsbart_jax._results.tuning import Tuning
from tsbart_jax._running.job import Candidate, Job


@dataclass
class Fitted(abc.ABC):
    """`settings` are those it was made with, whatever happens to the estimator's afterwards."""

    schema: Schema
    target: Target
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
    versions: dict[str, str] | None = None  # of the software that began it; None before release 0.4
    n_sampled: int | None = None  # each chain's draws, if it was saved without its chains' states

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
        """The chosen chains of the first problem."""
        return self.candidates[0]

    @property
    def n_draws(self) -> int:
        """The number of draws that every chosen chain has."""
        return 0 if self.chosen is None else min(candidate.n_draws for candidate in self.candidates)

    def draws(self) -> list[list[Draws]]:
        """The draws that every chosen chain has, by problem and then by chain."""
        return [candidate.draws(self.n_draws) for candidate in self.candidates]

    @property
    @abc.abstractmethod
    def link(self) -> Link:
        """The outcome's link."""

    @abc.abstractmethod
    def trace(self, in_units: bool = True) -> dict[str, np.ndarray]:
        """Everything that was traced, as (chain, draw) arrays under the names that users see."""
