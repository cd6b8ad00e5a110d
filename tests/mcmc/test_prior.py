"""Proof 3: with no data, the chain gives the prior. Each tree is then a chain of its own."""

import jax
import numpy as np
import pytest

from tests import reference
from tests.mcmc import toys
from tests.statistics import same_frequencies
from tsbart_jax._mcmc import sweep

PRIOR = reference.tree_prior([5, 4, 2], [True, False, False], [False, True, False], 4, 0.8, 1.0)
N_TREES = 3000


def p_values(moves):
    model = toys.panel(
        [(1, 1, 1)] * 2, toys.given(np.zeros((2, 2), np.float32)), PRIOR, N_TREES, 6, moves
    )
    state = toys.jit(lambda model: toys.run(jax.random.key(0), sweep.init(model), model, 400))(
        model
    )
    rng = np.random.default_rng(0)
    samples = (
        reference.as_dicts(toys.forest(state).trees),
        [reference.draw_tree(PRIOR, 6, rng) for _ in range(N_TREES)],
    )
    views = [frozenset, lambda tree: tree.get(1), lambda tree: (tree.get(1, "-")[0], tree.get(2))]
    return [
        same_frequencies(*([view(tree) for tree in trees] for trees in samples)) for view in views
    ]


@pytest.mark.slow
@pytest.mark.parametrize("moves", ["grow_prune", "all"])
def test_the_chain_gives_the_prior(moves):
    assert min(p_values(moves)) > reference.ALPHA


@pytest.mark.slow
def test_goes_red_without_the_proposal_ratio(monkeypatch):
    """Its green twin is the run of grow and prune, above."""
    toys.drop_the_proposal_ratio(monkeypatch)
    assert min(p_values("grow_prune")) < reference.ALPHA
