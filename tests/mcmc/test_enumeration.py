"""Proof 2: where every tree can be listed, independent chains end at the exact posterior."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import special

from tests import reference
from tests.mcmc import toys
from tests.statistics import fit_to_frequencies
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.likelihood import Working
from tsbart_jax._outcomes.continuous.given import Given
from tsbart_jax._outcomes.probit.latent import Latent
from tsbart_jax._outcomes.probit.surrogate import Surrogate

# An ordered column with missing values, and a categorical one. One profile is absent, so that
# leaves can be empty, and one is repeated.
PROFILES = [*list(itertools.product([0, 1, 2], [1, 2, 3]))[1:], (1, 1), (2, 3)]
MAX_LEAVES, N_CHAINS, N_SWEEPS = 4, 3000, 250
RNG = np.random.default_rng(0)
TRIALS = RNG.integers(0, 3, (2, len(PROFILES))).astype(np.float32)
EVENTS = RNG.binomial(TRIALS.astype(int), 0.4).astype(np.float32)
RESPONSE = RNG.normal(0, 0.8, TRIALS.shape).astype(np.float32)
OFFSET = np.full_like(TRIALS, -0.4)


class Fixed(Given):
    def init(self, fit):
        return Working(self.occupied, RESPONSE, np.float32(1))


def exact_posterior(sampler, prior):
    """Each leaf's two coefficients are integrated out by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    points = 0.8 * np.array(list(itertools.product(nodes, nodes)))
    mass = np.outer(weights, weights).ravel() / weights.sum() ** 2
    fit = (points @ toys.BASIS[:, 0].T)[..., None]
    terms = EVENTS * special.log_ndtr(OFFSET + fit) + (TRIALS - EVENTS) * special.log_ndtr(
        -OFFSET - fit
    )
    terms = (-TRIALS * (RESPONSE - fit) ** 2 / 2 if sampler == "gaussian" else terms).sum(1)
    evidence = functools.cache(lambda members: mass @ np.exp(terms[:, list(members)].sum(1)))
    posterior = {}
    for tree, probability in reference.enumerate_trees(prior, MAX_LEAVES):
        leaves = np.array([reference.leaf_of(tree, row) for row in PROFILES])
        parts = [evidence(tuple(np.flatnonzero(leaves == leaf))) for leaf in set(leaves)]
        posterior[frozenset(tree.items())] = probability * np.prod(parts)
    return posterior


def p_values(sampler, moves, hardware="cpu"):
    """With the depth limit binding, and then with the leaf limit binding."""
    probit = {"latent": Latent, "surrogate": Surrogate}.get(sampler)
    likelihood = (
        probit(TRIALS, EVENTS, OFFSET, toys.NO_UNITS)
        if probit
        else Fixed(TRIALS, toys.NO_UNITS.cell)
    )

    def final_tree(key, model):
        return toys.forest(toys.run(key, sweep.init(model), model, N_SWEEPS)).trees

    chains, found = toys.jit(jax.vmap(final_tree, (0, None))), []
    for max_depth in (2, 4):
        prior = reference.tree_prior([2, 3], [True, False], [False, True], max_depth, 0.6, 0.3)
        model = toys.panel(PROFILES, likelihood, prior, 1, MAX_LEAVES, moves)
        model = toys.on_hardware(model, hardware)
        trees = reference.as_dicts(
            chains(jax.random.split(jax.random.key(max_depth), N_CHAINS), model)
        )
        found.append(
            fit_to_frequencies(
                [frozenset(t.items()) for t in trees], exact_posterior(sampler, prior)
            )
        )
    return found


@pytest.mark.parametrize(
    ("sampler", "moves"),
    [
        ("gaussian", "grow_prune"),
        ("surrogate", "grow_prune"),
        ("gaussian", "all"),
        ("latent", "grow_prune"),
        ("surrogate", "all"),
    ],
)
@pytest.mark.parametrize("hardware", ["native", "cpu"])
@pytest.mark.slow
def test_visits_match_the_exact_posterior(sampler, moves, hardware):
    assert min(p_values(sampler, moves, hardware)) > reference.ALPHA


@pytest.mark.slow
def test_goes_red_without_the_proposal_ratio(monkeypatch):
    """Its green twin is the Gaussian run of grow and prune on a CPU, above."""
    toys.drop_the_proposal_ratio(monkeypatch)
    assert max(p_values("gaussian", "grow_prune")) < reference.ALPHA
