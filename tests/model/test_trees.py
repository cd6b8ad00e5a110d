"""The tree arrays' invariants, under random sequences of moves."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import reference
from tests.mcmc import toys
from tests.statistics import fit_to_frequencies
from tsbart_jax._components.forests import change_swap, grow_prune
from tsbart_jax._model.rules import draw_tree, log_prior
from tsbart_jax._model.trees import Trees, choose

COLUMN = st.tuples(st.integers(2, 6), st.sampled_from(["plain", "missing", "categorical"]))
UNIFORMS = st.lists(st.integers(0, 999), min_size=8, max_size=8)


@toys.jit
def move(prior, tree, uniforms, bins):
    first = grow_prune.propose(prior, tree, uniforms[:4])
    tree = choose(first.prunes, first.larger.prune(first.source, first.slot), first.larger)
    proposed, log_odds = change_swap.propose(prior, tree, uniforms[4:])
    tree = choose(log_odds > -np.inf, proposed, tree)
    return tree, tree.route(bins), log_prior(prior, tree)


def plain_prior(prior, tree, codes, node=1):
    splits = reference.chance_of_split(prior, codes, node)
    if node not in tree:
        return 1 - splits
    columns = reference.rules_left(prior, codes)
    (rules,) = [
        rules for rules in columns if tree[node] in rules
    ]  # the rule must be one that is left
    sides = enumerate(reference.divide(codes, tree[node]))
    below = np.prod([plain_prior(prior, tree, side, 2 * node + i) for i, side in sides])
    return splits / len(columns) / len(rules) * below


@given(
    st.lists(COLUMN, min_size=3, max_size=3),
    st.integers(1, 5),
    st.lists(UNIFORMS, min_size=20, max_size=40),
)
def test_every_move_leaves_a_valid_tree(columns, max_depth, steps):
    sizes, kinds = map(np.array, zip(*columns, strict=True))
    prior = reference.tree_prior(sizes, kinds == "missing", kinds == "categorical", max_depth)
    rows = (
        np.random.default_rng(0).integers(kinds != "missing", sizes + 1, (30, 3)).astype(np.uint8)
    )
    tree = Trees.roots((6,))
    for uniforms in steps:
        skewed = np.float32(uniforms) / 1000
        skewed[0] **= 0.5  # more growing than pruning, to reach the limits
        tree, slots, log_probability = move(prior, tree, skewed, rows.T)
        (rules,), leaves = reference.as_dicts(tree), np.asarray(tree.leaf)
        nodes = {1} | {2 * node + side for node in rules for side in (0, 1)}
        assert sorted(leaves[leaves > 0]) == sorted(nodes - set(rules))
        assert set(rules) <= nodes
        assert leaves.max() < 2 ** (max_depth + 1)
        assert leaves[np.asarray(slots)].tolist() == [reference.leaf_of(rules, row) for row in rows]
        expected = np.log(plain_prior(prior, rules, reference.all_codes(prior)))
        assert log_probability == pytest.approx(expected, rel=1e-5)


def test_independent_draws_follow_the_prior():
    prior = reference.tree_prior([3, 3], [True, False], [False, True], 3, 0.9, 0.5)
    trees = toys.jit(
        jax.vmap(lambda key: draw_tree(jax.tree.map(jax.numpy.asarray, prior), key, 4))
    )(jax.random.split(jax.random.key(0), 10_000))
    exact = {frozenset(tree.items()): p for tree, p in reference.enumerate_trees(prior, 4)}
    assert (
        fit_to_frequencies([frozenset(t.items()) for t in reference.as_dicts(trees)], exact)
        > reference.ALPHA
    )
