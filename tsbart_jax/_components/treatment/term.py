"""Terms that are multiplied by a function of the treatment, and so are part of its effect."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.treatment.arms import expected_arm
from tsbart_jax._components.treatment.exposure import ARM, Categories, Exposure
from tsbart_jax._components.treatment.sampler import ScaledSampler
from tsbart_jax._data.roles import Design
from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Term, Wrapper
from tsbart_jax._posterior.surface import Coefficients, Common, Varying
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored

EFFECT, EFFECT_CURVE = "effect", "effect_curve"  # the names of the terms


@dataclass(frozen=True)
class Multiplied(Wrapper):
    """Another term, times a function of the treatment less its expectation given the covariates.

    That multiplier is uncorrelated with every function of the covariates. So whatever the main
    forest fails to fit is not put down to the treatment, and the two mix apart.
    """

    term: Term

    @abc.abstractmethod
    def multiplier(self, design: Design) -> np.ndarray:
        """For rows, or for cells."""

    @property
    def part(self) -> str:
        """Which part of the effect it is, for the summary."""
        return "the treatment's effect"

    def sampler(self, site: Site) -> Sampler:
        """The inner term's sampler, times each cell's multiplier."""
        inner, cells = self.term.sampler(site), Design(site.shard.bins, site.shard.marks)
        assert inner is not None
        return ScaledSampler(inner, self.multiplier(cells).astype(np.float32))

    def predictor(self, chains: list[Arrays], n_draws: int) -> list[Common | Varying]:
        """The inner term's predictions, times each row's multiplier."""
        inner = self.term.predictor(chains, n_draws)
        return [
            Contrast(part.basis, part.rank, part, self.multiplier, self.part)
            for part in (inner if isinstance(inner, list) else [inner])
        ]


@stored("effect term", "term expected")
@dataclass(frozen=True)
class EffectTerm(Multiplied):
    """For two arms."""

    expected: np.ndarray

    def multiplier(self, design: Design) -> np.ndarray:
        """The arm less its propensity."""
        return design.marks[ARM] - expected_arm(self.expected, design.codes)

    def check_stored(self) -> None:
        """Propensities are chances."""
        chances = (self.expected > 0) & (self.expected <= 1)
        invariants.require(chances.all(), "a propensity is no chance")


@stored("exposed term", "term exposure function")
@dataclass(frozen=True)
class ExposedTerm(Multiplied):
    """For one of several arms, or one function of a dose."""

    exposure: Exposure
    function: int

    def multiplier(self, design: Design) -> np.ndarray:
        """That one of the exposure's multipliers."""
        return self.exposure.multipliers(design)[self.function]

    @property
    def part(self) -> str:
        """That of one arm, or of one standard deviation of a dose."""
        if isinstance(self.exposure, Categories):
            return f"the effect of {self.exposure.labels[self.function]}"
        return "the effect of one sd of the dose"

    def check_stored(self) -> None:
        """Functions are counted from 0."""
        invariants.not_negative(function=self.function)


@dataclass(frozen=True)
class PartOfEffect(Varying):
    """Its coefficients take two steps, of which only the quick second needs the treatment."""

    def prepare(self, design: Design, out: Coefficients) -> None:
        """Write whatever is the same under every treatment."""

    @abc.abstractmethod
    def factors(self, design: Design) -> Float[np.ndarray, "row factor"]:
        """All that `apply` needs to know of each row's treatment."""

    @abc.abstractmethod
    def apply(self, factors: Float[np.ndarray, "row factor"], out: Coefficients) -> None:
        """Turn what was prepared into the coefficients."""

    def fill(self, design: Design, out: Coefficients) -> None:
        """Both steps, for each row's own treatment."""
        self.prepare(design, out)
        self.apply(self.factors(design), out)


@dataclass(frozen=True)
class Contrast(PartOfEffect):
    """The draws of a `Multiplied` term."""

    inner: Common | Varying
    of_rows: Callable[[Design], np.ndarray]
    part: str  # of the effect, as the summary calls it

    def prepare(self, design: Design, out: Coefficients) -> None:
        """The inner part's coefficients."""
        if isinstance(self.inner, Common):
            out[:] = self.inner.coefficients
        else:
            self.inner.fill(design, out)

    def factors(self, design: Design) -> Float[np.ndarray, "row 1"]:
        """The multiplier."""
        return self.of_rows(design)[:, None]

    def apply(self, factors: Float[np.ndarray, "row 1"], out: Coefficients) -> None:
        """Multiply."""
        out *= factors[..., None]

    def multiplier(self, design: Design) -> np.ndarray:
        """Each row's function of its treatment, less the expectation of that."""
        return self.of_rows(design)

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
