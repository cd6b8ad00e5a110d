"""A variance forest: a sum of trees in log sigma (after Pratola and others, 2020).

It is one more latent under the surrogate sampler. A cell with n copies, whose squared errors sum
to q in units of a reference sd, has the log likelihood -n d - q exp(-2 d) / 2 when log sigma is d
above that reference. The quadratic has its slope there, and the expected curvature 2 n, which never
changes. So the forest's Gram matrices are computed once. Skewed errors add a term l exp(-d), and
their curvature changes in every sweep.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsbart_jax._components.forests.sampler import ForestSampler, ForestState
from tsbart_jax._mcmc.likelihood import Correction, Formula, Working
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.shards import Values

LONGEST_STEP = 2.0  # of log sigma, that a cell asks for while nothing tests it


class SpreadProblem(NamedTuple):
    """Each cell's q and l, and the quadratic that stands in for its log likelihood."""

    squares: Values
    linear: Values | None
    weight: Values
    slope: Values
    n_blocks: int  # of trees, each with a Metropolis test


class NoiseSampler(Sampler[ForestState]):
    """It adds nothing to the mean. It goes with the likelihood `Uneven`."""

    inner: ForestSampler
    count: Float[Any, "block cell"]

    def init(self) -> ForestState:
        """The forest's first state, with the Gram matrices that it keeps throughout."""
        return self.inner.reweigh(self.inner.init(), 2 * jnp.asarray(self.count))

    def value(self, state: ForestState) -> Float[Array, "1 1"]:
        """Zero."""
        return jnp.zeros((1, 1), jnp.float32)

    def update(
        self, streams: Streams, state: ForestState, given: Conditional
    ) -> tuple[ForestState, Values, Report]:
        """All is done in `revise`."""
        return state, given.residual, {}

    def revise(
        self, streams: Streams, state: ForestState, likelihood: Any, working: Working, fit: Values
    ) -> tuple[ForestState, Working]:
        """Draw the trees and their scales, given the errors."""
        extra, count, seen = working.extra, self.count, self.count > 0
        above = jnp.where(seen, likelihood.log_sd(working) - extra["reference"], 0)
        squares, linear, weight, slope, n_blocks = likelihood.spread_problem(working, fit)
        if linear is None:
            linear = jnp.zeros_like(squares)
        else:
            state = self.inner.reweigh(state, weight)
        slope = jnp.where(extra["waived"], jnp.minimum(slope, LONGEST_STEP * weight), slope)
        divisor, missed = jnp.where(seen, weight, 1), squares - linear - count - slope

        def errors(residual: Values) -> Values:
            above = (slope - residual) / divisor
            fall = jnp.expm1(-above)
            bend = (linear - squares) * (fall + above) - squares * fall**2 / 2
            return above * (missed + weight * above / 2) + bend

        formula = Formula("variance", slope, seen / divisor, [weight, squares, linear, missed])
        test = Correction(errors, self.inner.cells, jnp.int32(n_blocks), extra["waived"], formula)
        given = Conditional(weight, slope - weight * above, jnp.float32(1), test)
        state, residual, _ = self.inner.update(streams, state, given)
        value = jnp.where(seen, self.inner.value(state), 0)
        state, value = self.inner.interweave(
            streams, state, given._replace(residual=residual), value
        )
        weight = working.weight * jnp.exp(2 * (extra["by_cell"] - value))
        return state, replace(working, weight=weight, extra=extra | {"by_cell": value})

    def record(self, state: ForestState) -> Any:
        """What the forest keeps of a draw."""
        return self.inner.record(state)

    def report(self, state: ForestState) -> Report:
        """The forest's prior sd, which is of a logarithm and so has no units."""
        return {"spread": self.inner.report(state)["scale"]}

    def drop_caches(self, state: ForestState) -> ForestState:
        """The forest's state, without the cells' slots."""
        return self.inner.drop_caches(state)

    def rebuild_caches(self, state: ForestState) -> ForestState:
        """The forest's state, with the cells' slots found again."""
        return self.inner.rebuild_caches(state)
