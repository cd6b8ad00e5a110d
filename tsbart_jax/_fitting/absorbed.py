"""Wild values that trees have bent to fit, so that they leave no large error.

A tree whose scale is far above the forest's can give one row a curve of its own. So a row is also
wild if it would be without those trees, and it stands alone in that: a true rare shape has company.
"""

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data.schema import Design
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._model.forests import Forests
from tsbart_jax._posterior.regions import RegionSum

FAR_SCALE, MOST_ALONE, GAP = 5.0, 3, 2.0  # a tree's own scale; rows; their size over the others'
MOST_ROWS = 50_000  # beyond these, a leaf cannot single out a row


def of_far_trees(
    fit: Fit, chain: int, profile: Int[np.ndarray, " row"], knot: Int[np.ndarray, " row"]
) -> Float[np.ndarray, " row"]:
    """What they add to some cells in a chain's last state, in units of sigma."""
    problem, state = fit.job.problems[0], fit.candidate.chains[chain].states[0].state
    total = np.zeros(len(profile))
    if "rough" not in state.terms or len(profile) > MOST_ROWS:
        return total
    codes = np.concatenate([s.bins.reshape(len(s.bins), -1) for s in problem.shards], 1)
    for name in ("forest", "rough"):
        basis, current = fit.candidate.terms[name].basis, state.terms[name]
        if current.tree_scales is None:  # its leaves have no shape
            continue
        leaves = current.forest.leaves * (current.tree_scales > FAR_SCALE)[:, None]
        forest = Forests.pack(current.forest.trees, leaves[..., : basis.n_sampled])
        far = RegionSum.of(basis, [forest._replace(n_leaves=forest.n_leaves[None])])
        coefficients = far.mean(Design(codes[:, profile], {}), 1)
        total += (coefficients * basis(problem.knots)[knot, : basis.n_sampled]).sum(1)
    return total / state.working.sigma


def stand_alone(sizes: Float[np.ndarray, " row"]) -> np.ndarray:
    """Which are among the very few that are far larger than all the rest."""
    return sizes > GAP * np.sort(sizes)[-min(MOST_ALONE + 1, len(sizes))]
