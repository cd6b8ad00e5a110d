"""A term that is part of a treatment's effect."""

from dataclasses import dataclass, replace

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.treatment.arms import ARM, expected_arm
from tsbart_jax._components.treatment.sampler import ScaledSampler
from tsbart_jax._data.roles import Design
from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Term, Wrapper
from tsbart_jax._posterior.surface import Coefficients, Common, Varying
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored

EFFECT, EFFECT_CURVE = "effect", "effect_curve"  # the names of the terms


@stored("effect term", "term expected")
@dataclass(frozen=True)
class EffectTerm(Wrapper):
    """Another term, times the arm less its propensity.

    That contrast is uncorrelated with every function of the covariates. So whatever the main forest
    fails to fit is not put down to the treatment, and the two mix apart.
    """

    term: Term
    expected: np.ndarray

    def sampler(self, site: Site) -> Sampler:
        """The inner term's sampler, times each cell's arm less its propensity."""
        inner = self.term.sampler(site)
        assert inner is not None
        return ScaledSampler(
            inner,
            np.float32(site.shard.marks[ARM] - expected_arm(self.expected, site.shard.bins)),
        )

    def predictor(self, chains: list[Arrays], n_draws: int) -> list[Common | Varying]:
        """The inner term's predictions, times each row's arm less its propensity."""
        inner = self.term.predictor(chains, n_draws)
        return [
            Contrast(part.basis, part.rank, part, self.expected)
            for part in (inner if isinstance(inner, list) else [inner])
        ]

    def check_stored(self) -> None:
        """Propensities are chances."""
        chances = (self.expected > 0) & (self.expected <= 1)
        invariants.require(chances.all(), "a propensity is no chance")


@dataclass(frozen=True)
class Contrast(Varying):
    """A part of the effect, times each row's arm less its propensity."""

    inner: Common | Varying
    expected: np.ndarray

    def fill(self, design: Design, out: Coefficients) -> None:
        """The inner part's coefficients, multiplied for each row's own arm."""
        if isinstance(self.inner, Common):
            out[:] = self.inner.coefficients
        else:
            self.inner.fill(design, out)
        out *= self.multiplier(design)[:, None, None]

    def multiplier(self, design: Design) -> np.ndarray:
        """The arm less its propensity."""
        return design.marks[ARM] - expected_arm(self.expected, design.codes)

    @property
    def core(self) -> Common | Varying:
        """What is multiplied."""
        return self.inner

    def split(self, column: int) -> tuple[Varying | None, Varying | None]:
        """As the inner part splits."""
        if isinstance(self.inner, Common):
            return self, None
        first, second = (half and replace(self, inner=half) for half in self.inner.split(column))
        return first, second
