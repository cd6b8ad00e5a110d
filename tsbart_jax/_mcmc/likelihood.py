"""What the sweep asks of a likelihood."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._stored import stored


@stored("working problem", "weight response sigma own", own="extra")
class Working(eqx.Module):
    """The Gaussian problem that the terms see: response ~ N(fit, sigma^2 / weight) per cell."""

    weight: Float[Any, "block cell"]
    response: Float[Any, "block cell"]
    sigma: Float[Any, ""]
    extra: Any = None  # whatever else the likelihood carries between sweeps

    def residual(self, fit: Values) -> Values:
        """The weighted residual."""
        return self.weight * (self.response - fit)

    def fit(self, residual: Values) -> Values:
        """The inverse of `residual`; zero in cells with no weight."""
        return jnp.where(self.weight > 0, self.response - self.change(residual), 0)

    def change(self, weighted: Values) -> Values:
        """The change in the fit that lowers the weighted residual by this much."""
        return weighted / jnp.where(self.weight > 0, self.weight, 1)


class Formula(NamedTuple):
    """A correction's errors in a form that an engine's own code can follow.

    They are a function of each cell's step from the reference, which is
    `(centre - residual) * per_residual`. `native/correction.h` lists each formula's arrays.
    """

    name: str
    centre: Values
    per_residual: Values  # 0 in a cell with no weight
    arrays: list[Values]

    @staticmethod
    def about(name: str, working: Working, reference: Values, *arrays: Values) -> "Formula":
        """For steps from this fit."""
        per_residual = working.change((working.weight > 0).astype(jnp.float32))
        return Formula(name, working.residual(reference), per_residual, list(arrays))


class Correction(NamedTuple):
    """A Metropolis test, for likelihoods whose Gaussian problem is only a proposal."""

    errors: Callable[[Values], Values]  # exact less Gaussian, by cell, at a weighted residual
    shards: Shards
    n_blocks: Int[Array, ""]
    waived: Bool[Array, ""]  # early in warm-up
    formula: Formula | None = None

    def times(self, multiplier: Float[Array, "#block cell"]) -> "Correction":
        """The same test, of residuals that have been multiplied."""
        formula = self.formula and self.formula._replace(
            centre=self.formula.centre * multiplier,
            per_residual=self.formula.per_residual / multiplier,
        )
        return self._replace(
            errors=lambda residual: self.errors(residual / multiplier), formula=formula
        )

    def error(self, residual: Values) -> Float[Array, ""]:
        """Over all the cells."""
        return self.shards.total(self.errors(residual))

    def accepts(
        self, change: Float[Array, "*each"], uniform: Float[Array, "*each"]
    ) -> Bool[Array, "*each"]:
        """Whether a proposal that changes the error by this much stands."""
        return self.waived | (jnp.log1p(-uniform) < change)

    def as_planned(self, acceptance: Float[Array, ""], n_tested: int | None) -> Float[Array, ""]:
        """About what `n_blocks` would have accepted, where `n_tested` blocks ran instead.

        So a chain that warms up on an accelerator has the right blocks to go on with on a CPU.
        """
        if n_tested is None:
            return acceptance
        return jnp.maximum(1 - (1 - acceptance) * jnp.sqrt(n_tested / self.n_blocks), 0)


class Directions(NamedTuple):
    """Some coefficients of the terms, with independent normal priors about 0 given all else."""

    functions: Float[Array, "direction block cell"]  # what each adds to the fit
    coefficients: Float[Array, " direction"]
    precisions: Float[Array, " direction"]


class Errors(NamedTuple):
    """Observations less their expectations, on the host. A continuous one's are in its own sds."""

    cell: np.ndarray
    error: np.ndarray
    variance: np.ndarray
    copies: np.ndarray
    response: np.ndarray


class Likelihood(eqx.Module):
    """The outcomes, arranged by cell."""

    @abc.abstractmethod
    def init(self, fit: Values) -> Working:
        """The Gaussian problem before the first sweep, when the terms sum to `fit`."""

    @abc.abstractmethod
    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Draw the likelihood's own variables. The weights stay, unless it `reweighs`."""

    @property
    def moves_terms(self) -> bool:
        """Whether `update_with_terms` takes the place of `update`."""
        return False

    def update_with_terms(
        self, stream: Stream, working: Working, fit: Values, shards: Shards, along: Directions
    ) -> tuple[Working, Float[Array, " direction"]]:
        """Draw its own variables together with these coefficients. Also gives their steps."""
        raise NotImplementedError

    @property
    def reweighs(self) -> bool:
        """Whether `update` changes the weights."""
        return False

    @property
    def is_cheap(self) -> bool:
        """Whether a sweep spends almost no time on it."""
        return False

    @property
    def suits_greedy_start(self) -> bool:
        """Whether trees that are grown to its first Gaussian problem start near the posterior."""
        return False

    def tpu_padding(self) -> float:
        """The bytes by which a TPU pads its own arrays, beyond those that every cell has."""
        return 0.0

    def correction(self, working: Working, shards: Shards) -> Correction | None:
        """None if the Gaussian problem is exact."""
        return None

    def observe(self, working: Working, fit: Values, acceptance: Float[Array, ""]) -> Working:
        """Note the outcome of a sweep, for `adapt`."""
        return working

    def pauses(self, n_warmup: int) -> list[int]:
        """After which sweeps of the warm-up `adapt` is wanted."""
        return []

    def adapt(self, working: Working, progress: Float[Array, ""]) -> Working:
        """Tune the proposal, with this share of the warm-up done. The weights may change."""
        return working


class Observed(Likelihood):
    """A likelihood that scores its own data, as a fit needs.

    A *unit* is what WAIC counts: a row, or a subject. Equal units are kept once, with a weight.
    """

    @abc.abstractmethod
    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """The log likelihood of what was observed of each unit."""

    @property
    @abc.abstractmethod
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""

    @abc.abstractmethod
    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """For checks of the model, from host arrays."""

    def report(self, working: Working) -> dict[str, Array]:
        """What to trace of the likelihood's own variables."""
        return {"sigma": working.sigma}

    def diverged(self, working: Working) -> Bool[Array, ""]:
        """Whether the chain has left every state that the data could explain."""
        return ~jnp.isfinite(working.sigma)
