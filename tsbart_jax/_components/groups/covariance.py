"""The covariance of the groups' coefficients, under the prior of Huang and Wand (2013).

Sigma is inverse Wishart with NU + rank - 1 degrees of freedom and the scale 2 NU diag(d^2), and
each d is normal with variance A^2 / 2. So every sd is half-t with the scale A, and every
correlation is uniform. Sigma is held as `whiten`, a lower triangle W with W Sigma W' = I, and all
the algebra is done in those coordinates, where float32 is enough however small an sd is.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from tsbart_jax._engines.cells import Cells
from tsbart_jax._mcmc.leaves import contract
from tsbart_jax._mcmc.random import Stream

NU = 2.0

Square = Float[Array, "rank rank"]


def draw(
    stream: Stream,
    whiten: Square,
    sizes: Float[Array, " rank"],
    scores: Float[Array, "item rank"],
    n: Float[Array, ""],
    cells: Cells,
) -> tuple[Square, Float[Array, " rank"]]:
    """Draw d^2 given Sigma, and then Sigma given `n` whitened draws from it. `sizes` is A."""
    rank = len(whiten)
    order = jnp.arange(rank, dtype=jnp.float32)
    shapes = jnp.stack([jnp.full_like(order, NU + rank), NU + n + order]) / 2
    gammas = jnp.exp(stream.branch(0).log_gammas(shapes))
    d_squared = gammas[0] / (NU * (whiten**2).sum(0) + 1 / sizes**2)
    scatter = contract("gi,gj->ij", scores, scores)
    scatter += contract("ik,jk->ij", 2 * NU * d_squared[None] * whiten, whiten)
    # Bartlett's decomposition, taken in the order that makes U'U Wishart for a lower triangle U.
    bartlett = jnp.tril(stream.branch(1).normal((rank, rank)), -1) + jnp.diag(
        jnp.sqrt(2 * gammas[1])
    )
    step = contract("ik,kj->ij", bartlett, cells.inverse_root(scatter)[0])
    return contract("ik,kj->ij", step, whiten), d_squared


def root_of(whiten: Square) -> Square:
    """inverse(W), whose product with its transpose is Sigma, by forward substitution."""
    identity = jnp.eye(len(whiten), dtype=jnp.float32)

    def one_row(i: Array, root: Square) -> Square:
        row = (identity[i] - (whiten[i][:, None] * root).sum(0)) / whiten[i, i]
        return jnp.where(identity[i][:, None] > 0, row[None], root)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(whiten)), one_row, 0 * identity)
