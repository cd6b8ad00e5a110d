"""Proof 8: a slide, over-relaxed leaves and a revisit each keep the exact posterior of two trees.

Every pair of trees is listed, and the runs start from exact draws. Under the surrogate, the steps
propose from a Gaussian likelihood that is wrong on purpose, and the correction restores the right
one.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests import reference
from tests.mcmc import toys
from tests.statistics import fit_to_frequencies
from tsbart_jax._components.forests import grow_prune, schedule, slide
from tsbart_jax._components.forests.schedule import Stage
from tsbart_jax._mcmc.forest import Forest
from tsbart_jax._mcmc.likelihood import Correction, Formula
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional
from tsbart_jax._model.trees import Rule, Trees

# The first column has missing values, and more cuts than a window holds. One split uses up the
# second. A profile is absent, so that leaves can be empty.
PROFILES = list(itertools.product(range(7), [1, 2]))[1:]
PRIOR = reference.tree_prior([6, 2], [True, False], [False, False], 3, 0.9, 0.3)
N_SLOTS, N_RUNS, N_ROUNDS = 3, 20_000, 6
PRECISIONS = np.float32([[1, 0.3], [2, 3]])  # of each tree's two coefficients
RNG = np.random.default_rng(0)
WEIGHT = np.float32(RNG.uniform(0.2, 1.5, (2, len(PROFILES))))
RESPONSE = np.float32(RNG.normal(0, 0.8, WEIGHT.shape) + np.array(PROFILES)[:, 0] / 4 - 0.7)
WRONG_WEIGHT, WRONG_RESPONSE = 0.7 * WEIGHT, RESPONSE + np.float32(RNG.normal(0, 0.3, WEIGHT.shape))


def in_slots(tree):
    """Each slot's leaf, column, low and high."""
    slots = np.zeros((N_SLOTS, 4), np.int32)
    slots[0, 0] = 1
    for slot, node in enumerate(sorted(tree), 1):
        slots[slots[:, 0] == node, 0], slots[slot] = 2 * node, (2 * node + 1, *tree[node])
    return slots


def leaves_given(slots):
    """The mean of both trees' leaves, the root of their precision, and the log evidence."""
    trees = as_trees(slots)
    index = jax.vmap(jax.vmap(lambda tree: tree.route(jnp.uint8(PROFILES).T[:, None])))(trees)
    holds = np.asarray(index)[:, :, 0, None] == np.arange(N_SLOTS)[:, None]
    design = np.einsum("ntsp,br->ntsrbp", holds, toys.BASIS[:, 0]).reshape(len(slots), 12, -1)
    prior = np.diag(np.repeat(PRECISIONS, N_SLOTS, 0).ravel().astype(float))
    precision = (design * WEIGHT.ravel()) @ design.swapaxes(1, 2) + prior
    pull, root = design @ (WEIGHT * RESPONSE).ravel(), np.linalg.cholesky(precision)
    mean = np.linalg.solve(precision, pull[..., None])[..., 0]
    return mean, root, (pull * mean).sum(1) / 2 - np.log(np.diagonal(root, 0, 1, 2)).sum(1)


def as_trees(slots):
    return Trees(slots[..., 0], Rule(*np.moveaxis(slots[..., 1:], -1, 0)))


@functools.cache
def exact():
    """Each tree's posterior, and independent draws of both trees and their leaves."""
    trees, chances = zip(*reference.enumerate_trees(PRIOR, N_SLOTS), strict=True)
    pairs = np.array(list(itertools.product(map(in_slots, trees), repeat=2)))
    mean, root, evidence = leaves_given(pairs)
    joint = np.outer(chances, chances).ravel() * np.exp(evidence - evidence.max())
    rng = np.random.default_rng(1)
    drawn = rng.choice(len(pairs), N_RUNS, p=joint / joint.sum())
    noise = np.linalg.solve(root[drawn].swapaxes(1, 2), rng.normal(size=(N_RUNS, 12, 1)))
    leaves = (mean[drawn] + noise[..., 0]).reshape(N_RUNS, 2, N_SLOTS, 2) * (pairs[drawn] > 0)[
        ..., :1
    ]
    keys, joint = [frozenset(tree.items()) for tree in trees], joint.reshape(len(trees), -1)
    marginals = [dict(zip(keys, joint.sum(other), strict=True)) for other in (1, 0)]
    return marginals, as_trees(pairs[drawn]), np.float32(leaves)


def error_of_the_wrong_likelihood(residual):
    fit = WRONG_RESPONSE - residual / WRONG_WEIGHT
    return (residual**2 / WRONG_WEIGHT - WEIGHT * (RESPONSE - fit) ** 2) / 2


def as_a_formula():
    """The same error for the kernel: that of counts, if they have no size, is any quadratic."""
    slope, zeros = WEIGHT * (RESPONSE - WRONG_RESPONSE), 0 * WEIGHT
    arrays = [slope, WRONG_WEIGHT - WEIGHT, zeros, zeros, zeros]
    return Formula("counts", *jax.device_put((zeros, 1 / WRONG_WEIGHT, arrays)))


STEPS = {"slide": Stage.SLIDE_SOME, "relax": Stage.GROW_OR_PRUNE, "revisit": Stage.REVISIT}


def p_values(steps, surrogate=False, hardware="cpu"):
    cells = toys.ENGINES[hardware](np.uint8(PROFILES).T[:, None], toys.BASIS.swapaxes(1, 2), 1)
    data = (WRONG_WEIGHT, WRONG_RESPONSE) if surrogate else (WEIGHT, RESPONSE)
    cells, prior, (weight, response), precisions = jax.device_put((cells, PRIOR, data, PRECISIONS))
    settings = cells, jnp.int32(1), jnp.asarray(False), as_a_formula()
    correction = Correction(error_of_the_wrong_likelihood, *settings)

    def one_run(key, trees, leaves):
        index = cells.route(trees)
        gram = cells.forest_grams(Forest(trees, leaves, jnp.zeros((2, 3, 2, 2)), index), weight)
        forest = Forest(trees, leaves, gram, index)
        residual = weight * (response - cells.value(forest))
        given = Conditional(weight, residual, jnp.float32(1), correction if surrogate else None)

        def one_round(number, progress):
            now, stages = given._replace(residual=progress[1]), [STEPS[name] for name in steps]
            plan = schedule.Schedule(cells, prior, now, precisions, 0)
            return plan.run(Stream(Stream.of(key).key, number), stages, progress[0])[:2]

        forest = jax.lax.fori_loop(0, N_ROUNDS, one_round, (forest, residual))[0]
        return forest.trees, forest.leaves

    marginals, *start = exact()
    keys = jax.random.split(jax.random.key(0), N_RUNS)
    trees, leaves = jax.tree.map(np.asarray, toys.jit(jax.vmap(one_run))(keys, *start))
    assert (trees.rule.high != start[0].rule.high).any((1, 2)).mean() > 0.2, "the runs did not move"
    ends = [frozenset(tree.items()) for tree in reference.as_dicts(trees)]
    mean, root, _ = leaves_given(np.stack(jax.tree.leaves(trees), -1))
    # An unused slot has a row of its own in the root, so it can be left out.
    z = (root.swapaxes(1, 2) @ (leaves.reshape(N_RUNS, -1) - mean)[..., None])[..., 0]
    z = z[np.repeat(trees.used, 2, -1).reshape(z.shape)]
    squares = stats.chi2(len(z)).cdf(z @ z)
    return [
        *(fit_to_frequencies(ends[tree::2], marginals[tree]) for tree in range(2)),
        stats.kstest(z, "norm").pvalue,
        2 * min(squares, 1 - squares),
    ]


@pytest.mark.parametrize("surrogate", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    "hardware", ["native", *(pytest.param(name, marks=pytest.mark.slow) for name in ("cpu", "gpu"))]
)
def test_the_steps_keep_the_exact_posterior(surrogate, hardware):
    assert min(p_values(STEPS, surrogate, hardware)) > reference.ALPHA


@pytest.mark.parametrize(("uniform", "place"), [(0.25, 1), (0.75, 0)])
def test_a_slide_from_a_thin_upper_tail_goes_to_its_mirror_image(uniform, place):
    """Above its quantile lie 9e-9 or 3e-9 of the chances, and the lowest cut has 4e-9."""
    log_chances = np.full(slide.MOST_CUTS, -np.inf, np.float32)
    log_chances[:3] = np.log([4e-9, 1, 12e-9])
    assert slide.reflect(jnp.asarray(log_chances), jnp.int32(2), jnp.float32(uniform)) == place


def only_whether_the_rules_fit(*arguments, right=slide.log_prior_below):
    return jnp.where(jnp.isfinite(right(*arguments)), 0, -jnp.inf)


def without_handing_on(plan, merged_z, z, heirs_z, right=grow_prune._relaxed):
    return right(plan._replace(grows=jnp.asarray(False)), merged_z, z, merged_z)


def the_largest_tree(forest, *_):
    return jnp.argmax(forest.trees.used.sum(1)).astype(jnp.int32)[None]


def by_the_cut(forest):
    return jnp.exp(2.0 * forest.trees.rule.high.max(1))


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [False, True], ids=["green twin", "red"])
@pytest.mark.parametrize(
    ("step", "surrogate", "owner", "name", "wrong"),
    [
        ("slide", False, slide, "log_prior_below", only_whether_the_rules_fit),
        ("slide", False, slide, "uniform_below", lambda uniform, width: width // 2),
        ("slide", True, Correction, "accepts", lambda self, change, uniform: uniform < 2),
        ("slide", False, schedule, "step_sizes", by_the_cut),
        ("relax", False, grow_prune, "_relaxed", without_handing_on),
        ("relax", True, grow_prune, "log_prior_ratio", lambda *_: jnp.float32(0)),
        ("revisit", False, schedule, "heaviest", the_largest_tree),
    ],
)
def test_goes_red_with_a_term_dropped(monkeypatch, step, surrogate, owner, name, wrong, dropped):
    if name != "step_sizes":  # so that both trees slide
        monkeypatch.setattr(toys.ENGINES["cpu"], "slides_every", 1)
    if dropped:
        monkeypatch.setattr(owner, name, wrong)
    found = p_values([step], surrogate)
    assert (min(found) < reference.ALPHA) == dropped, found
