"""A smooth term on two small columns, with draws from its prior that share no code with it."""

import numpy as np
from scipy import stats

from tsbart_jax._components.smooth import horseshoe
from tsbart_jax._components.smooth.basis import ColumnBasis
from tsbart_jax._components.smooth.blocks import Packing
from tsbart_jax._components.smooth.sampler import SmoothSampler
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc.shards import Strips

MEDIANS = np.float32([0.4, 0.25])
# A line in two codes; and in three codes, a line and a bend of two functions.
BASES = [
    ColumnBasis(np.float32([[0], [-0.5], [0.9]]), 1),
    ColumnBasis(np.float32([[0, 0, 0], [-1, 0.4, 0.3], [0, -0.8, 0.1], [1, 0.4, -0.5]]), 1),
]


def packing(wide=False):
    """A `wide` one has a block for each column."""
    return Packing(BASES, [[0], [1]] if wide else [[0, 1]], 5)


def sampler(packing, codes, moving=None):
    strips, no_cosines = Strips(codes.shape[1:], 1), np.zeros((0, codes.shape[1]), np.float32)
    return SmoothSampler(packing.arrays(codes, moving), strips, no_cosines, MEDIANS, Cpu)


def from_prior(packing, rng, n):
    """By rejection from the horseshoe that is not cut off."""
    _, members, is_bend = packing.arrays(np.ones((2, 1, 1), np.uint8))
    scales = MEDIANS * np.abs(rng.standard_cauchy((10 * n, 2)))
    sds = scales[:, is_bend.astype(int)] * np.abs(rng.standard_cauchy((10 * n, *is_bend.shape)))
    sds = np.where(members.any(2), sds, 1)
    kept = np.flatnonzero(sds.max((1, 2)) < horseshoe.WIDEST)[:n]
    by_function = np.einsum("rbg,bgk->rbk", sds[kept], members)
    coefficients = by_function * rng.normal(size=by_function.shape)
    return {"coefficients": coefficients, "sds": sds[kept], "scales": scales[kept]}


def p_values(packing, state, expected):
    """That these states are from the prior, as the `expected` ones are."""
    members = packing.arrays(np.ones((2, 1, 1), np.uint8)).members

    def logs(each):
        sds, scales = each["sds"][:, members.any(2)], each["scales"]
        return np.log(np.c_[sds, scales, sds / scales[:, [0, 0, 1]]]).T

    pairs = zip(logs(state), logs(expected), strict=True)
    found = {f"sd or scale {i}": stats.ks_2samp(*pair).pvalue for i, pair in enumerate(pairs)}
    sds = np.einsum("rbg,bgk->rbk", state["sds"], members)[:, packing.in_use]
    for i, scores in enumerate((state["coefficients"][:, packing.in_use] / sds).T):
        found[f"coefficient {i}"] = stats.kstest(scores, "norm").pvalue
    return found
