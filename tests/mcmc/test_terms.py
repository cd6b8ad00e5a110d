"""Proof 7: Geweke's test of the curve, the two scales, groups, an effect, sparsity and the noise.

Every run starts from the prior, and then draws data and sweeps in turn, so it must end there too.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from tests import reference
from tests.mcmc import toys
from tests.statistics import same_frequencies
from tsbart_jax._mcmc import scale, sparsity, sweep
from tsbart_jax._mcmc.cells import Cells
from tsbart_jax._mcmc.likelihoods import base, flexible
from tsbart_jax._mcmc.likelihoods.gaussian import Gaussian, Noise
from tsbart_jax._mcmc.likelihoods.rates import Rates
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Strips
from tsbart_jax._mcmc.terms import curve, forest
from tsbart_jax._mcmc.terms.groups import GroupSampler
from tsbart_jax._mcmc.terms.scaled import ScaledSampler
from tsbart_jax._model import cosines, prior
from tsbart_jax._model.rules import draw_tree

N_RUNS, N_ROUNDS, N_TREES, NU, TAU0 = 2000, 24, 3, 5.0, 0.5
# Six profiles in three groups. The first column is constant within a group, and soon used up.
BINS = np.uint8([[1, 1, 2, 2, 1, 1], [1, 2, 3, 1, 2, 3]])[:, None]
GROUP, ARM = np.int32([[1, 1, 2, 2, 3, 3]]), np.float32([[0.6, 0.6, -0.3, -0.3, 0.5, 0.5]])
TREES = reference.tree_prior([2, 3], [False, False], [False, True], 3, 0.8, 1.0)
PHI = np.float32([[0.8, 0.6], [0.8, 0.0], [0.8, -0.6]])[..., None]
COUNT = np.float32([[1, 1, 1, 0, 1, 1], [1, 0, 1, 1, 1, 1], [1] * 6])
WAVES, NOISE_BASIS = (
    cosines.CosineBasis(4),
    np.float32([[0.5, 0.2], [0, -0.4], [-0.5, 0.2]])[..., None],
)
MOST = 3.0  # scales are cut here, in the prior and in the sampler, so that float32 holds the data


def spiked_cdf(scales):
    """Of the level's scale, and of the shape's over it."""
    x, ratio, least = (
        scales[:, 0],
        scales[:, 1] / scales[:, 0],
        prior.LEAST ** (2 * prior.SHAPE_SPIKE),
    )
    cdf = special.betainc(
        prior.LEVEL_SPIKE,
        0.5,
        np.r_[prior.LEAST, MOST, x] ** 2 / (1 + np.r_[prior.LEAST, MOST, x] ** 2),
    )
    return np.r_[
        (cdf[2:] - cdf[0]) / (cdf[1] - cdf[0]),
        (ratio ** (2 * prior.SHAPE_SPIKE) - least) / (1 - least),
    ]


def cut(draw, most=MOST):
    values = draw(8 * N_RUNS)
    return np.float32(values[values.reshape(len(values), -1)[:, 0] < most][:N_RUNS])


@pytest.fixture(autouse=True)
def _cut_the_tails(monkeypatch):
    def below(density):
        return lambda x: jnp.where(x < np.log(MOST), density(x), -jnp.inf)

    hyperprior, given = cosines.log_hyperprior, scale.given_squares
    monkeypatch.setattr(scale, "spiked", below(scale.spiked))
    monkeypatch.setattr(scale, "half_cauchy", cauchy := below(scale.half_cauchy))
    monkeypatch.setattr(scale, "given_squares", lambda *a: given(*a[:5], a[5] if a[5:] else cauchy))
    monkeypatch.setattr(
        curve,
        "log_hyperprior",
        lambda xp, f, m: jnp.where(f[1] < np.log(MOST * TAU0), hyperprior(xp, f, m), -jnp.inf),
    )
    monkeypatch.setattr(forest, "RESCALE_EVERY", 2)
    monkeypatch.setattr(forest, "WEIGH_EVERY", 1)


def samplers(names):
    cells, basis = Cells(BINS, PHI, 2), np.float32(WAVES(np.linspace(0, 1, 3)).T)
    trees = forest.ForestSampler(
        cells, TREES, np.float32(TAU0), N_TREES, 4, True, "grow_prune", np.float32(0.7)
    )
    rotation, start = (
        np.float32(np.triu(np.full((4, 4), 0.5))),
        {"coefficients": 0 * basis[:, 0], "free": np.zeros(2, np.float32)},
    )
    settings = np.float32(WAVES.frequencies), np.float32(TAU0), np.float32(0.25), start
    present = np.float32([0, 1, 1, 1])
    panel = Cells(
        np.uint8([[1, 1, 2, 1], [1, 1, 3, 2]])[:, None], np.eye(3, dtype=np.float32)[..., None], 2
    )
    multipliers = {"forest": present, "effect": np.float32([0, 0.6, -0.3, 0.5])}
    multipliers = {name: multiplier for name, multiplier in multipliers.items() if name in names}
    every = {
        "baseline": curve.CurveSampler(
            Strips((3, 6), 1), basis, rotation.T @ basis, rotation, *settings
        ),
        "forest": replace(trees, sparse="sparse" in names),
        "effect": ScaledSampler(trees, ARM),
        "group": GroupSampler(
            cells, GROUP, present, np.float32(0.7), panel, np.array([True, False]), multipliers
        ),
    }
    return {name: sampler for name, sampler in every.items() if name in names}


def from_prior(names, rng):
    """Each term's state, and the likelihood's own, for every run."""

    def scales():
        return cut(lambda n: prior.draw_scales(rng, n))

    def cauchy():
        return cut(lambda n: np.abs(rng.standard_cauchy(n)))

    found = {}
    for name in sorted({"forest", "effect"} & set(names)):
        share = (
            rng.uniform(*np.sqrt([limit / (1 + limit) for limit in prior.CONCENTRATIONS]), N_RUNS)
            ** 2
        )
        weights = (
            np.array([rng.dirichlet([each] * 2) for each in share / (1 - share)]) + prior.FLOOR / 2
        )
        sparse = name == "forest" and "sparse" in names
        keys, given = (
            jax.random.split(jax.random.key(len(name) + (name == "forest")), (N_RUNS, N_TREES)),
            jax.device_put(TREES),
        )

        def one(key, drawn_terms, given=given, sparse=sparse):
            return draw_tree(replace(given, weights=drawn_terms if sparse else None), key, 4)

        trees, eta = (
            toys.jit(jax.vmap(jax.vmap(one, (0, None))))(keys, np.float32(weights)),
            TAU0 * scales(),
        )
        leaves = rng.normal(size=(N_RUNS, N_TREES, 4, 2)) * eta[:, None, None] / np.sqrt(N_TREES)
        columns = {"weights": weights, "concentration": share / (1 - share)} if sparse else None
        found[name] = trees, leaves * np.asarray(trees.used)[..., None], eta, columns
    free = np.c_[
        rng.normal(np.log(cosines.LENGTH_MEDIAN), cosines.LENGTH_SPREAD, N_RUNS),
        np.log(TAU0 * cauchy()),
    ]
    found["baseline"] = {
        "free": free,
        "coefficients": rng.normal(size=(N_RUNS, 4)) * deviations(free),
    }
    spread = scales()
    mean = rng.normal(size=(N_RUNS, 2)) * spread
    curves = (mean[:, None] + rng.normal(size=(N_RUNS, 4, 2)) * spread[:, None]) * (
        np.arange(4) > 0
    )[:, None]
    found["group"] = {"curves": curves, "mean": mean, "scale": spread}
    df, amplitude = rng.gamma(2, 1 / flexible.DF_RATE, 2 * N_RUNS), flexible.AMPLITUDE * cauchy()
    df = df[(df > flexible.FEWEST_DF) & (df < flexible.MOST_DF)][:N_RUNS]
    found["noise"] = {
        "df": df,
        "amplitude": amplitude,
        "curve": amplitude[:, None] * rng.normal(size=(N_RUNS, 2)),
    }
    found["sigma"] = np.sqrt(NU / rng.chisquare(NU, N_RUNS))
    return jax.tree.map(lambda a: np.float32(a) if a.dtype.kind == "f" else a, found)


def deviations(free):
    return np.exp(
        np.array(
            [cosines.log_variances(np, WAVES.frequencies, settings, 0.25) for settings in free]
        )
        / 2
    )


def simulate(kind, key, fit, sigma, noise):
    """A likelihood with fresh data, and those data."""
    count, given = (
        jnp.asarray(COUNT),
        jax.device_put(Noise(*np.float32([NU + COUNT.sum(), NU, 1, 0]))),
    )
    if kind == "rates":
        y = jax.random.poisson(key, -1.5 * count * jax.scipy.special.log_ndtr(0.3 - fit)).astype(
            jnp.float32
        )
        return Rates(1.5 * count + y, y, 0 * count - 0.3, toys.NO_UNITS), y
    if kind == "normal":
        y = fit + sigma * jax.random.normal(key, fit.shape)
        return Gaussian(given, count, y, *toys.NO_ROWS), y
    y = fit + sigma * jnp.exp(noise["curve"] @ NOISE_BASIS) * jax.random.t(
        key, noise["df"], fit.shape
    )
    return flexible.Flexible(given, count, y, jnp.asarray(NOISE_BASIS), jnp.float32(4)), y


def run(kind, names):
    start = from_prior(names, np.random.default_rng(0))
    blank = simulate(kind, jax.random.key(0), 0 * COUNT, 1.0, {"curve": jnp.zeros(2), "df": 4.0})[0]
    template = jax.device_put(sweep.Model(blank, samplers(names), (3, 6)))

    def one_run(key, drawn):
        def one_round(number, carry):
            state, keys = carry[0], jax.random.split(jax.random.fold_in(key, number))
            likelihood, y = simulate(
                kind, keys[0], state.fit, state.working.sigma, state.working.extra
            )
            working = likelihood.init(0 * state.fit)
            if kind != "rates":
                working = replace(working, sigma=state.working.sigma, extra=state.working.extra)
            model = replace(template, likelihood=likelihood)
            state = sweep.refresh(replace(state, working=working), model)
            return sweep.step(Stream.of(keys[1]), state, model)[0], y

        state, terms = sweep.init(template), {}
        for name, current in state.terms.items():
            if isinstance(current, dict):
                terms[name] = current | drawn[name]
            else:
                trees, leaves, *rest = drawn[name]
                terms[name] = forest.ForestState(
                    replace(current.forest, trees=trees, leaves=leaves), *rest
                )
        if kind != "rates":
            current = state.working.extra | (drawn["noise"] if kind == "flexible" else {})
            state = eqx.tree_at(
                lambda s: (s.working.sigma, s.working.extra), state, (drawn["sigma"], current)
            )
        state = sweep.refresh(sweep.rebuild_caches(replace(state, terms=terms), template), template)
        state, y = jax.lax.fori_loop(0, N_ROUNDS, one_round, (state, state.fit))
        return state, y, sweep.refresh(state, template).fit

    keys = jax.random.split(jax.random.key(2), N_RUNS)
    return start, *jax.tree.map(np.asarray, toys.jit(jax.vmap(one_run))(keys, start))


def p_values(kind, names):
    start, state, y, fresh = run(kind, names)
    np.testing.assert_allclose(state.fit, fresh, atol=2e-3)
    rng, terms, noise = np.random.default_rng(1), state.terms, state.working.extra
    normal, uniform, other, found = {}, {}, from_prior(names, rng), {}
    for name in {"forest", "effect"} & set(names):
        current, trees = terms[name], terms[name].forest.trees
        assert np.corrcoef(np.log(current.scale[:, 0]), np.log(start[name][2][:, 0]))[0, 1] < 0.5
        normal[name] = (current.forest.leaves * np.sqrt(N_TREES) / current.scale[:, None, None])[
            trees.used
        ]
        uniform[name] = spiked_cdf(current.scale / TAU0)
        if current.columns:
            for part in ("weights", "concentration"):
                found[part] = stats.ks_2samp(
                    *(
                        np.round(a[part], 5).reshape(N_RUNS, -1)[:, 0]
                        for a in (current.columns, other[name][3])
                    )
                ).pvalue
            favoured = current.columns["weights"].argmax(1), other[name][3]["weights"].argmax(1)
        else:
            favoured = np.zeros((2, N_RUNS), int)
        shapes = [
            reference.as_dicts(jax.tree.map(lambda a: a[:, 0], t)) for t in (trees, other[name][0])
        ]
        views = [
            [
                frozenset((node, rule[0] == best) for node, rule in tree.items())
                for tree, best in zip(*pair, strict=True)
            ]
            for pair in zip(shapes, favoured, strict=True)
        ]
        found[f"{name}'s trees"] = same_frequencies(*views)
    if current := terms.get("baseline"):
        normal["curve"] = current["coefficients"] / deviations(current["free"])
        normal["length"] = (
            current["free"][:, 0] - np.log(cosines.LENGTH_MEDIAN)
        ) / cosines.LENGTH_SPREAD
        uniform["amplitude"] = np.arctan(np.exp(current["free"][:, 1]) / TAU0) / np.arctan(MOST)
    if current := terms.get("group"):
        normal["groups"] = (current["curves"][:, 1:] - current["mean"][:, None]) / current["scale"][
            :, None
        ]
        normal["their mean"], uniform["their scales"] = (
            current["mean"] / current["scale"],
            spiked_cdf(current["scale"]),
        )
    fit, y = (
        state.fit[:, 2, 4].astype(float),
        y[:, 2, 4],
    )  # the new state must explain these
    if kind == "rates":
        count = stats.poisson(-1.5 * special.log_ndtr(0.3 - fit))
        uniform["data"] = count.cdf(y) - rng.random(N_RUNS) * count.pmf(y)
    else:
        uniform["sigma"], error = (
            stats.chi2(NU).cdf(NU / state.working.sigma**2),
            (y - fit) / state.working.sigma,
        )
        uniform["data"] = special.ndtr(error)
    if kind == "flexible":
        uniform["data"] = stats.t(noise["df"]).cdf(
            error * np.exp(-noise["curve"] @ NOISE_BASIS[2, :, 0])
        )
        uniform["noise's amplitude"] = np.arctan(
            noise["amplitude"] / flexible.AMPLITUDE
        ) / np.arctan(MOST)
        normal["noise"] = noise["curve"] / noise["amplitude"][:, None]
        found["df"] = stats.ks_2samp(noise["df"], other["noise"]["df"]).pvalue
    found |= {
        f"{name}, normal": stats.kstest(values.ravel(), "norm").pvalue
        for name, values in normal.items()
    }
    return found | {
        f"{name}, uniform": stats.kstest(values, "uniform").pvalue
        for name, values in uniform.items()
    }


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("rates", "baseline forest group"),
        ("flexible", "baseline"),
        pytest.param("normal", "baseline forest sparse", marks=pytest.mark.slow),
        pytest.param("flexible", "forest effect group", marks=pytest.mark.slow),
        pytest.param("rates", "effect", marks=pytest.mark.slow),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(kind, names):
    found = p_values(kind, names.split())
    assert min(found.values()) > reference.ALPHA, found


def without_curvature(*arguments, right=scale._quadratic):
    slope, curvature = right(*arguments)
    return slope, 0 * curvature


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "names", "owner", "name", "wrong"),
    [
        ("normal", "baseline", curve, "log_variances", lambda *a: cosines.log_variances(*a) + 0.5),
        ("normal", "group", scale, "_quadratic", without_curvature),
        (
            "rates",
            "baseline group",
            base.Correction,
            "accepts",
            lambda self, change, uniform: uniform < 2,
        ),
        ("flexible", "baseline", flexible, "_log_student", lambda squares, df: -squares / df),
        ("normal", "forest sparse", sparsity, "weight_left", lambda weights, *_: weights.sum()),
    ],
)
def test_goes_red_with_a_term_dropped(monkeypatch, kind, names, owner, name, wrong):
    monkeypatch.setattr(owner, name, wrong)
    assert min(p_values(kind, names.split()).values()) < reference.ALPHA
