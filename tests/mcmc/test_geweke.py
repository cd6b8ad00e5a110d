"""Proof 4: drawing data from the parameters, and sweeping, in turn leaves the prior unchanged."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from tests import reference
from tests.mcmc import toys
from tests.statistics import same_frequencies
from tsbart_jax._mcmc import likelihood as base
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._model.rules import draw_tree
from tsbart_jax._outcomes.continuous.gaussian import Gaussian, Noise
from tsbart_jax._outcomes.continuous.rounded import Rounded
from tsbart_jax._outcomes.probit.latent import Latent
from tsbart_jax._outcomes.probit.surrogate import Surrogate

PROFILES = [(0, 1), (1, 2), (2, 3), (3, 1), (1, 1), (3, 2)]
PRIOR = reference.tree_prior([3, 3], [True, False], [False, True], 3, 0.8, 1.0)
N_TREES, N_RUNS, N_ROUNDS, NU = 6, 2000, 25, 5.0
TRIALS = np.float32([[3, 1, 2, 0, 3, 2], [2, 1, 0, 0, 3, 1]])
SEEN = np.float32(TRIALS > 0)
NOISE = Noise(np.float32(NU + SEEN.sum()), np.float32(NU), np.float32(1), np.float32(0))
OFFSET = np.full_like(TRIALS, -0.5)


def simulate(sampler, key, fit, sigma):
    """A likelihood with fresh data, and those data."""
    trials, offset, seen, noise = jax.tree.map(jnp.asarray, (TRIALS, OFFSET, SEEN, NOISE))
    if sampler in ("latent", "surrogate"):
        fails = jax.random.normal(key, (3, *fit.shape)) < OFFSET + fit
        events = (fails & (np.arange(3)[:, None, None] < TRIALS)).sum(0, dtype=jnp.float32)
        return (Latent if sampler == "latent" else Surrogate)(
            trials, events, offset, toys.NO_UNITS
        ), events
    y = fit + sigma * jax.random.normal(key, fit.shape)
    if sampler == "gaussian":
        return Gaussian(noise, seen, y, *toys.NO_ROWS), y
    y = y.at[0].set(y[0].round())
    return Rounded(noise, seen, y, seen.at[1].set(0)), y


def p_values(sampler, moves="grow_prune", hardware="cpu"):
    template = toys.panel(
        PROFILES,
        simulate(sampler, jax.random.key(0), 0 * SEEN, 1.0)[0],
        PRIOR,
        N_TREES,
        4,
        moves,
        True,
    )
    template = jax.device_put(toys.on_hardware(template, hardware))

    def one_run(key, trees, leaves, scale, sigma):
        def one_round(number, carry):
            state, _ = carry
            data_key, sweep_key = jax.random.split(jax.random.fold_in(key, number))
            likelihood, y = simulate(sampler, data_key, state.fit, state.working.sigma)
            working = eqx.tree_at(
                lambda w: w.sigma, likelihood.init(0 * state.fit), state.working.sigma
            )
            model = eqx.tree_at(lambda m: m.likelihood, template, likelihood)
            state = sweep.refresh(replace(state, working=working), model)
            return sweep.step(Stream.of(sweep_key), state, model)[0], y

        state = toys.planted(template, trees, leaves, scale)
        state = eqx.tree_at(lambda s: s.working.sigma, state, sigma)
        return jax.lax.fori_loop(0, N_ROUNDS, one_round, (state, state.fit))

    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(1), (N_RUNS, N_TREES))
    prior = jax.device_put(PRIOR)
    trees = toys.jit(jax.vmap(jax.vmap(lambda key: draw_tree(prior, key, 4))))(keys)
    scale = np.float32(0.8 * np.abs(rng.standard_cauchy(N_RUNS)))
    leaves = rng.normal(size=(*trees.leaf.shape, 2)) * scale[:, None, None, None] / np.sqrt(N_TREES)
    gaussian = sampler in ("gaussian", "rounded")
    sigma = np.sqrt(NU / rng.chisquare(NU, N_RUNS)) if gaussian else np.ones(N_RUNS)
    inputs = np.float32(leaves * np.asarray(trees.used)[..., None]), scale, np.float32(sigma)
    state, y = jax.tree.map(
        np.asarray,
        toys.jit(jax.vmap(one_run))(jax.random.split(jax.random.key(2), N_RUNS), trees, *inputs),
    )

    assert np.corrcoef(np.log(scale), np.log(toys.scale(state)))[0, 1] < 0.95, (
        "the chains did not move"
    )
    coefficients = (
        toys.forest(state).leaves * np.sqrt(N_TREES) / toys.scale(state)[:, None, None, None]
    )[toys.forest(state).trees.used]
    shapes = [frozenset(reference.draw_tree(PRIOR, 4, rng)) for _ in range(N_RUNS * N_TREES)]
    found = [
        stats.kstest(toys.scale(state), stats.halfcauchy(scale=0.8).cdf).pvalue,
        stats.kstest(coefficients.ravel(), "norm").pvalue,
        same_frequencies(
            list(map(frozenset, reference.as_dicts(toys.forest(state).trees))), shapes
        ),
    ]
    fit, y = state.fit[:, 1, 4], y[:, 1, 4]  # the new parameters must also explain the last data
    if gaussian:
        found.append(stats.kstest(NU / state.working.sigma**2, stats.chi2(NU).cdf).pvalue)
        return [*found, stats.kstest((y - fit) / state.working.sigma, "norm").pvalue]
    count = stats.binom(3, stats.norm.cdf(fit.astype(float) - 0.5))
    return [
        *found,
        stats.kstest(count.cdf(y) - rng.random(N_RUNS) * count.pmf(y), "uniform").pvalue,
    ]


@pytest.mark.parametrize(
    ("sampler", "moves"),
    [
        ("gaussian", "all"),
        pytest.param("latent", "grow_prune", marks=pytest.mark.slow),
        pytest.param("surrogate", "grow_prune", marks=pytest.mark.slow),
        pytest.param("rounded", "grow_prune", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("hardware", ["native", pytest.param("cpu", marks=pytest.mark.slow)])
def test_the_sweep_keeps_the_joint_distribution(sampler, moves, hardware):
    assert min(p_values(sampler, moves, hardware)) > reference.ALPHA


@pytest.mark.slow
@pytest.mark.parametrize(("sampler", "hardware"), [("surrogate", "gpu"), ("gaussian", "tpu")])
def test_an_accelerators_sweep_keeps_it_too(sampler, hardware):
    assert min(p_values(sampler, hardware=hardware)) > reference.ALPHA


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [False, True], ids=["green twin", "red"])
def test_goes_red_without_the_proposal_ratio(monkeypatch, dropped):
    if dropped:
        toys.drop_the_proposal_ratio(monkeypatch)
    assert (min(p_values("gaussian")) < reference.ALPHA) == dropped


@pytest.mark.slow
def test_goes_red_without_the_surrogates_correction(monkeypatch):
    """Its green twin is the surrogate's run on a CPU, above."""
    monkeypatch.setattr(base.Correction, "accepts", lambda self, change, uniform: uniform < 2)
    assert min(p_values("surrogate")) < reference.ALPHA
