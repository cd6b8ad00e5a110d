"""Errors whose spread follows the target, or that are Student's t, or both."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import special

from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.likelihood import Errors, Working
from tsbart_jax._mcmc.normal import log_density
from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.shards import Shards, Values
from tsbart_jax._outcomes.continuous.gaussian import Normal
from tsbart_jax._stored import stored

FEWEST_DF, MOST_DF, DF_RATE = 1.0, 200.0, 0.1  # the degrees of freedom are Gamma(2) between these
AMPLITUDE = 0.5  # the median of the half-Cauchy scale of log sigma(t)
REACHES = (1.0, 0.5, 0.1, 0.01)  # of a Newton step: the short ones stand even far from the mode

Scalar = Float[Array, ""]


@stored("flexible likelihood", "noise count recorded basis start_df precision")
class Flexible(Normal):
    """A cell holds `count` copies of one row.

    With a `basis`, log sigma(t) is log sigma plus a curve. With a `start_df`, each copy's precision
    is multiplied by a gamma variable of its own, and a cell needs only their sum.
    """

    count: Float[Any, "block cell"]
    recorded: Float[Any, "block cell"]
    basis: Float[Any, "#block rank #cell"] | None
    start_df: Float[Any, ""] | None
    precision: Float[Any, "block cell"] | None = None  # known, and divides a cell's variance

    @property
    def reweighs(self) -> bool:
        """At every sweep."""
        return True

    @property
    def unit_weight(self) -> Float[Any, " unit"]:
        """How many times each unit counts."""
        return self.count.ravel()

    def init(self, fit: Values) -> Working:
        """The first Gaussian problem, in which the noise is normal and of one size."""
        extra = {} if self.start_df is None else {"df": jnp.asarray(self.start_df)}
        if self.basis is not None:
            curve = jnp.full(self.basis.shape[1], 1e-2, jnp.float32)
            extra |= {"curve": curve, "amplitude": jnp.float32(AMPLITUDE)}
        return self._start(self._precise(self.count), self.recorded, **extra)

    def update(self, stream: Stream, working: Working, fit: Values, shards: Shards) -> Working:
        """Draw the degrees of freedom and the gamma variables, then the curve, then sigma."""
        extra, squares, mass = (
            dict(working.extra),
            self._precise((self.recorded - fit) ** 2),
            self.count,
        )
        if self.start_df is not None:
            sizes = squares * jnp.exp(-2 * self.log_sd(working))
            extra["df"] = df = self._draw_df(stream.branch(0), extra["df"], sizes, shards)
            shapes = jnp.where(self.count > 0, self.count * (df + 1) / 2, 1)
            logs = shards.local(stream.branch(1)).log_gammas(shapes).clip(-50)
            mass = jnp.where(self.count > 0, 2 * jnp.exp(logs) / (df + sizes), 0)
        if "by_cell" in extra:
            mass = mass * jnp.exp(-2 * extra["by_cell"])
        if self.basis is not None:
            extra |= self._draw_curve(
                stream.branch(2), extra, mass * squares / working.sigma**2, shards
            )
            mass = mass * jnp.exp(-2 * self._along(extra["curve"]))
        sigma = self._sigma(stream.branch(3), working, shards.total(mass * squares))
        return Working(self._precise(mass), working.response, sigma, extra)

    def pointwise(self, working: Working, fit: Values) -> Float[Array, " unit"]:
        """Log densities, with the gamma variables integrated out."""
        log_sd = self.log_sd(working)
        if self.precision is not None:
            log_sd = log_sd - jnp.log(self.precision) / 2
        errors = (self.recorded - fit) * jnp.exp(-log_sd)
        density = (
            log_density(errors)
            if self.start_df is None
            else _log_student(errors**2, working.extra["df"])
        )
        return (density - log_sd).ravel()

    def report(self, working: Working) -> dict[str, Array]:
        """Also the degrees of freedom, and the curve's coefficients."""
        names = {"df": "df", "curve": "noise_curve"}
        return super().report(working) | {
            names[k]: value for k, value in working.extra.items() if k in names
        }

    def errors(self, working: Working, fit: np.ndarray) -> Errors:
        """As normal scores."""
        error = (self.recorded - fit) / working.sigma / np.exp(working.extra.get("by_cell", 0))
        if self.precision is not None:
            error = error * np.sqrt(self.precision)
        if self.basis is not None:
            error = error * np.exp(-working.extra["curve"] @ self.basis)
        if self.start_df is not None:
            error = special.ndtri(
                special.stdtr(float(working.extra["df"]), error).clip(1e-15, 1 - 1e-15)
            )
        return Errors(
            np.arange(fit.size),
            error.ravel(),
            np.ones(fit.size),
            self.unit_weight,
            self.recorded.ravel(),
        )

    def _precise(self, values: Values) -> Values:
        return values if self.precision is None else values * self.precision

    def _along(self, curve: Float[Array, " rank"]) -> Array:
        assert self.basis is not None
        return (curve[None, :, None] * self.basis).sum(1)

    def log_sd(self, working: Working) -> Array:
        """Of each cell's errors. A subclass may give each cell a part of its own."""
        along = 0 if self.basis is None else self._along(working.extra["curve"])
        return jnp.log(working.sigma) + along + working.extra.get("by_cell", 0)

    def _draw_df(self, stream: Stream, df: Scalar, sizes: Values, shards: Shards) -> Scalar:
        """A Metropolis step on the logarithm, of a random length."""
        uniforms, n = stream.uniform((3,)), shards.total(self.count)
        new = df * jnp.exp(to_normal(uniforms[0]) * jnp.minimum(3 * lax.rsqrt(n), 1) ** uniforms[1])
        ratio = shards.total(self.count * (_log_student(sizes, new) - _log_student(sizes, df)))
        ratio += 2 * jnp.log(new / df) - DF_RATE * (new - df)
        return jnp.where(
            (jnp.log(uniforms[2]) < ratio) & (new > FEWEST_DF) & (new < MOST_DF), new, df
        )

    def _draw_curve(
        self, stream: Stream, extra: dict[str, Array], squares: Values, shards: Shards
    ) -> dict[str, Array]:
        """Langevin steps under the expected information, which is constant; then its scale."""
        assert self.basis is not None
        basis, curve, amplitude = self.basis, extra["curve"], extra["amplitude"]
        axis = int(basis.shape[2] == 1)  # along which t does not change
        count, squares = (by_cell.sum(axis, keepdims=True) for by_cell in (self.count, squares))
        uniforms = stream.uniform((len(REACHES) + 1, len(curve) + 4))
        precision = (
            2 * shards.across_shards((count[:, None] * basis**2).sum((0, 2))) + 1 / amplitude**2
        )

        def gain(old: Array, new: Array) -> Scalar:
            change, scaled = self._along(new - old), squares * jnp.exp(-2 * self._along(old))
            return -shards.total(count * change + scaled * jnp.expm1(-2 * change) / 2)

        def newton(curve: Array) -> Array:
            excess = squares * jnp.exp(-2 * self._along(curve)) - count
            return (
                shards.across_shards((excess[:, None] * basis).sum((0, 2))) - curve / amplitude**2
            ) / precision

        def one_step(old: Array, how: tuple[Array, Array]) -> tuple[Array, None]:
            reach, noise = how[0], to_normal(how[1][4:])
            spread = jnp.sqrt(reach * (2 - reach) / precision)
            new = old + reach * newton(old) + spread * noise
            back = (old - new - reach * newton(new)) / spread
            ratio = (
                gain(old, new) + (noise**2 - back**2 + (old**2 - new**2) / amplitude**2).sum() / 2
            )
            return jnp.where(jnp.log(how[1][0]) < ratio, new, old), None

        curve = lax.scan(one_step, curve, (jnp.array(REACHES, jnp.float32), uniforms[:-1]))[0]
        last, median = uniforms[-1], jnp.float32(AMPLITUDE)
        log_factor, logs = to_normal(last[0]) / 2, jnp.log(amplitude / median)
        ratio = (
            gain(curve, curve * jnp.exp(log_factor))
            + scale.half_cauchy(logs + log_factor)
            - scale.half_cauchy(logs)
        )
        factor = jnp.where(jnp.log(last[1]) < ratio, jnp.exp(log_factor), 1)
        curve, n = factor * curve, jnp.float32(len(curve))
        return {
            "curve": curve,
            "amplitude": scale.given_squares(
                last[2:4], factor * amplitude, median, n, (curve**2).sum()
            ),
        }


def _log_student(squares: Values, df: Scalar) -> Values:
    # log Gamma(x + 1/2) - log Gamma(x) - log(x) / 2 by its series, after four steps of the
    # recurrence: the plain difference loses in float32 what a million rows would magnify.
    x = df / 2 + 4
    constant = jnp.log(x / (x - 4)) / 2 - 1 / (8 * x) + 1 / (192 * x**3) - 1 / (640 * x**5)
    constant -= sum(jnp.log1p(0.5 / (x - k)) for k in range(1, 5))
    return constant + log_density(jnp.float32(0)) - (df + 1) / 2 * jnp.log1p(squares / df)
