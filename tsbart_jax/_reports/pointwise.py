"""A pointwise log likelihood with weights, as LOO and WAIC need it."""

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.weights import effective_copies
from tsbart_jax._memory import require_memory

Pointwise = Float[np.ndarray, "chain draw unit"]


def weighted(values: Pointwise, weight: Float[np.ndarray, " unit"], weight_type: str) -> Pointwise:
    """An entry for each observation that could be left out. They sum to the weighted total.

    A row of weight 3 becomes three entries, one of weight 2.5 three that each have 2.5 / 3 of its
    log likelihood, and one of weight 0 none. A sampling weight stands for one observation.
    """
    if (weight == 1).all():
        return values
    if weight_type == "sampling":
        return (values * effective_copies(weight))[..., weight > 0]
    if weight_type == "precision":  # which the values already allow for
        return values[..., weight > 0]
    n_copies = np.ceil(weight)
    need = 16.0 * values[..., 0].size * n_copies.sum()
    require_memory({"the sum of sample_weight, or compare waic_, which needs no copies": need})
    return np.repeat(values * weight / np.maximum(n_copies, 1), n_copies.astype(np.int64), -1)
