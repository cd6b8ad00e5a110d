"""Rescale the main forest, while the smooth term and the baseline take up what they can of that.

Much of a forest's value is additive, and those two terms have settled on the rest of the fit. With
them held, the data would pin the forest's scale. So the forest's level and shape are each regressed
on their functions, and their coefficients give way by as much as the forest grows. Only what the
regression leaves then meets the data. The shift is linear in the leaves, so its Jacobian is 1.
"""

from collections.abc import Callable

from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._components.forests.sampler import Parts
from tsbart_jax._mcmc.leaves import contract
from tsbart_jax._mcmc.scale import Quadratic
from tsbart_jax._mcmc.shards import Values

Vector = Float[Array, " coefficient"]


def take_up(
    regress: Callable[[Values], tuple[Vector, Values]],
    coefficients: Vector,
    precision: Vector,
    unroll: bool,
    parts: Parts,
) -> tuple[Parts, Quadratic, Float[Array, "2 coefficient"]]:
    """As `Helper.take_up`. `regress` gives the coefficients that fit some values, and that fit."""
    fits, fitted = lax.scan(lambda _, part: (None, regress(part)), None, parts, unroll=unroll)[1]
    slope = contract("pk,k->p", fits, precision * coefficients)
    return parts - fitted, Quadratic(slope, contract("pk,qk->pq", fits, precision * fits)), fits
