"""Proof 7: Geweke's test of every term beside the plain forest, and of the later likelihoods.

Every run starts from the prior, and then draws data and sweeps in turn, so it must end there too.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats

from tests import reference
from tests.mcmc import smooth_toy, toys
from tests.statistics import same_frequencies
from tsbart_jax._components.baseline import sampler as curve
from tsbart_jax._components.forests import offsets, sparsity, tree_scales
from tsbart_jax._components.forests import sampler as forest
from tsbart_jax._components.forests.component import MAIN_BANDS, MOST_SHAPE, ROUGH_BANDS
from tsbart_jax._components.groups import covariance, trades
from tsbart_jax._components.groups import sampler as groups
from tsbart_jax._components.groups.term import draw_roots
from tsbart_jax._components.noise.sampler import NoiseSampler
from tsbart_jax._components.smooth import horseshoe, slack
from tsbart_jax._components.smooth import sampler as smooth
from tsbart_jax._components.smooth.blocks import host_grams
from tsbart_jax._components.treatment import sampler as treatment
from tsbart_jax._components.treatment.component import EFFECT_BANDS
from tsbart_jax._components.treatment.sampler import JointCurveSampler, ScaledSampler
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc import likelihood as base
from tsbart_jax._mcmc import scale, sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.shards import Strips
from tsbart_jax._model import cosines, prior
from tsbart_jax._model.rules import draw_tree
from tsbart_jax._outcomes.continuous import flexible
from tsbart_jax._outcomes.continuous.gaussian import Gaussian, Noise
from tsbart_jax._outcomes.continuous.uneven import Uneven
from tsbart_jax._outcomes.counts import likelihood as counts
from tsbart_jax._outcomes.survival.likelihood import Rates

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
SIZES, SHARE, NOISE_TAU0 = np.float32([0.2, 0.1]), np.float32([0, -1, 0.2, 0.8]), 0.15
OUTER = np.int32([0, 1, 2, 1])  # the site of each group
SHARES = np.float32([[0, 0], [-1, -0.2], [0.2, 0.6], [0.8, -0.4]])  # orthogonal, with no mean
SHARES[:, 1] -= SHARE * (SHARE @ SHARES[:, 1]) / (SHARE @ SHARE)
LINES = np.float32([ARM, [[-0.4, 0.7, 0.2, 0.5, -0.6, 0.3]]])  # and one bend, which has two shapes
BENDS = np.float32([[[1.5, -1, 0.4, -2, 2.5, 1]]])
BOUNDED = PHI[..., 0] / np.float32(0.2)  # which cuts off about half of the groups' prior
PRECISION = np.float32(np.tile([0.2, 3, 1, 1, 4, 0.5], (3, 1)))


def bands_of(name, names):
    """Where the bands of this forest's two coefficients start. "rough" gives each its own scale."""
    if "adaptive" not in names:
        return ()
    of_forest = ROUGH_BANDS[:2] if "rough" in names else MAIN_BANDS
    return {"forest": of_forest, "effect": EFFECT_BANDS, "variance": ()}[name]


def most_shape(name, names):
    """Of the ratio of this forest's two scales."""
    return MOST_SHAPE if name == "forest" and "adaptive" in names else 1.0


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

    def rescaled(uniforms, old, tau0, *rest, right=scale.rescale_half_cauchy):
        ratio = right(uniforms, old, tau0, *rest)
        return jnp.where(jnp.abs(ratio) * old < MOST * tau0, ratio, 1)

    monkeypatch.setattr(scale, "rescale_half_cauchy", rescaled)
    hyperprior, given = cosines.log_hyperprior, scale.given_squares
    monkeypatch.setattr(scale, "spiked", below(scale.spiked))
    monkeypatch.setattr(scale, "half_cauchy", cauchy := below(scale.half_cauchy))
    monkeypatch.setattr(scale, "given_squares", lambda *a: given(*a[:5], a[5] if a[5:] else cauchy))
    monkeypatch.setattr(
        curve,
        "log_hyperprior",
        lambda xp, f, m: jnp.where(f[1] < np.log(MOST * TAU0), hyperprior(xp, f, m), -jnp.inf),
    )
    for module in (prior, tree_scales):
        monkeypatch.setattr(module, "NARROWEST_TREE", 1 / MOST)
    monkeypatch.setattr(trades, "GROUPS_STACK", 2)
    monkeypatch.setattr(groups, "TILT_SD", 1.5)
    monkeypatch.setattr(Cpu, "rescales_every", 2)
    monkeypatch.setattr(forest, "WEIGH_EVERY", 1)
    monkeypatch.setattr(smooth, "REWEIGHED_EVERY", 2)
    monkeypatch.setattr(smooth, "MOST_VISITS", 1)


def samplers(names):
    cells, basis = Cpu(BINS, PHI, 2), np.float32(WAVES(np.linspace(0, 1, 3)).T)
    trees = forest.ForestSampler(
        cells, TREES, np.float32(TAU0), N_TREES, 4, True, "grow_prune", np.float32(0.7), widest=MOST
    )
    rotation, start = (
        np.float32(np.triu(np.full((4, 4), 0.5))),
        {"coefficients": 0 * basis[:, 0], "free": np.zeros(2, np.float32)},
    )
    settings = np.float32(WAVES.frequencies), np.float32(TAU0), np.float32(0.25), start
    present = np.float32([0, 1, 1, 1])
    multipliers = {"forest": present, "effect": np.float32([0, 0.6, -0.3, 0.5])}
    of_group = np.uint8([[1, 1, 2, 1], [1, 1, 3, 2]])[:, None], np.array([True, False])
    partners = {
        name: trades.WithForest(multiplier, np.eye(2, dtype=np.float32), *of_group)
        for name, multiplier in multipliers.items()
        if name in names
    }
    nested = partners | ({"site": trades.WithOuter(OUTER)} if "site" in names else {})
    packing, shared = smooth_toy.packing("wide" in names), basis[: 3 * ("baseline" in names)]
    if "additive" in names:
        on_groups = smooth_toy.sampler(packing, *of_group)
        nested["additive"] = trades.WithSmooth(on_groups, host_grams(on_groups.blocks, present))
    lines = replace(smooth_toy.sampler(packing, BINS), strips=Strips((3, 6), 1), cosines=shared)
    bands = {name: bands_of(name, names) for name in ("forest", "effect")}
    flat = replace(trees, cells=Cpu(BINS, np.ones((3, 1, 1), np.float32), 2), level_share=None)
    of_subjects = Cpu(BINS, PHI / PHI[0, 0], 2) if "additive" in names else cells  # a level of 1
    every = {
        "additive": replace(lines, weights_change="reweighed" in names),
        "baseline": curve.CurveSampler(
            Strips((3, 6), 1), basis, rotation.T @ basis, rotation, *settings
        ),
        "forest": replace(
            trees,
            sparse="sparse" in names,
            bands=bands["forest"],
            most_shape=most_shape("forest", names),
        ),
        "effect": ScaledSampler(replace(trees, bands=bands["effect"]), ARM),
        "group": groups.TwoScaleGroups(cells, GROUP, present, partners, np.float32(0.7)),
        "subject": groups.CorrelatedGroups(
            of_subjects, GROUP, present, nested, SIZES, SIZES, share=SHARE
        ),
        "site": groups.CorrelatedGroups(cells, OUTER[GROUP], present[:3], {}, SIZES, SIZES),
        "bounded": groups.CorrelatedGroups(
            cells, GROUP, present, {}, SIZES, SIZES, bounded=BOUNDED
        ),
        "variance": NoiseSampler(replace(flat, tau0=np.float32(NOISE_TAU0)), COUNT),
    }
    every["arms"] = replace(every["subject"], share=SHARES, partner_terms={})
    joint = {
        "rotation": np.float32(linalg.block_diag(rotation, rotation, np.eye(2))),
        "start": {"coefficients": np.zeros(10, np.float32), "free": np.zeros(3, np.float32)},
    }
    every["joint"] = JointCurveSampler(
        **vars(every["baseline"]) | joint, lines=LINES, bends=BENDS, shapes=PHI[..., 0].T
    )
    return {name: sampler for name, sampler in every.items() if name in names}


def from_prior(names, rng):
    """Each term's state, and the likelihood's own, for every run."""

    def scales():
        return cut(lambda n: prior.draw_scales(rng, n))

    def cauchy():
        return cut(lambda n: np.abs(rng.standard_cauchy(n)))

    found = {}
    for name in sorted({"forest", "effect", "variance"} & set(names)):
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
            TAU0 * scales() * [1, most_shape(name, names)],
        )
        eta, by_tree = NOISE_TAU0 * cauchy() if name == "variance" else eta, None
        sds = eta.reshape(N_RUNS, 1, 1, -1) / np.sqrt(N_TREES)
        if bands := bands_of(name, names):
            members = prior.band_members(bands, 2)
            by_tree = prior.draw_tree_scales(rng, (N_RUNS, N_TREES), members, MOST)
            sds = sds * by_tree[:, :, None]
        leaves = rng.normal(size=(N_RUNS, N_TREES, 4, sds.shape[-1])) * sds
        columns = {"weights": weights, "concentration": share / (1 - share)} if sparse else None
        found[name] = trees, leaves * np.asarray(trees.used)[..., None], eta, columns, by_tree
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
    found["subject"], found["site"] = correlated(rng, 3, SHARE), correlated(rng, 2, None)
    found["dispersion"] = (np.sqrt(counts.LEAST) + rng.exponential(size=N_RUNS)) ** 2
    df, amplitude = rng.gamma(2, 1 / flexible.DF_RATE, 2 * N_RUNS), flexible.AMPLITUDE * cauchy()
    df = df[(df > flexible.FEWEST_DF) & (df < flexible.MOST_DF)][:N_RUNS]
    found["noise"] = {
        "df": df,
        "amplitude": amplitude,
        "curve": amplitude[:, None] * rng.normal(size=(N_RUNS, 2)),
    }
    found["sigma"] = np.sqrt(NU / rng.chisquare(NU, N_RUNS))
    found["bounded"] = correlated(rng, 3, None, BOUNDED)
    found["additive"] = smooth_toy.from_prior(smooth_toy.packing("wide" in names), rng, N_RUNS)
    found["arms"] = correlated(rng, 3, SHARES)
    free = np.c_[free, np.log(treatment.BEND_SD * cauchy())]
    found["joint"] = {"free": free, "coefficients": rng.normal(size=(N_RUNS, 10)) * of_joint(free)}
    return jax.tree.map(lambda a: np.float32(a) if a.dtype.kind == "f" else a, found)


def correlated(rng, n_groups, share, bounded=None):
    root = draw_roots(rng, N_RUNS, SIZES, bounded)
    drawn = rng.normal(size=(N_RUNS, n_groups + 3, 2)) @ root.swapaxes(1, 2)
    mean, tilt, curves = drawn[:, 0], groups.TILT_SD * drawn[:, 1], drawn[:, 2:] + drawn[:, :1]
    if np.ndim(share) == 2:
        tilt = groups.TILT_SD * rng.normal(size=(N_RUNS, 2, 2)) @ root.swapaxes(1, 2)
    curves += 0 if share is None else share.reshape(4, -1) @ tilt.reshape(N_RUNS, -1, 2)
    curves[:, 0] = 0
    state = {"curves": curves, "mean": mean, "whiten": np.tril(np.linalg.inv(root))}
    return state if share is None else state | {"tilt": tilt}


def check_correlated(state, normal, uniform, name):
    """Each sd is half-t and the correlation uniform. Whitened, all the curves are standard."""
    whiten = state["whiten"].astype(float)
    sigma = np.linalg.inv(whiten.swapaxes(1, 2) @ whiten)
    sds = np.sqrt(np.diagonal(sigma, axis1=1, axis2=2))
    for k in range(2):
        uniform[f"{name}'s sd {k}"] = 2 * stats.t(covariance.NU).cdf(sds[:, k] / SIZES[k]) - 1
    uniform[f"{name}'s correlation"] = (sigma[:, 0, 1] / sds.prod(1) + 1) / 2
    parts = {"curves": state["curves"][:, 1:] - state["mean"][:, None]}
    parts["mean"] = state["mean"][:, None]
    if "tilt" in state:
        tilts = state["tilt"].reshape(N_RUNS, -1, 2)
        parts["curves"] -= SHARES[1:, : tilts.shape[1]] @ tilts
        parts["tilt"] = tilts / groups.TILT_SD
    normal |= {f"{name}'s {part}": a @ whiten.swapaxes(1, 2) for part, a in parts.items()}


def deviations(free):
    return np.exp(
        np.array(
            [cosines.log_variances(np, WAVES.frequencies, settings, 0.25) for settings in free]
        )
        / 2
    )


def of_joint(free):
    """The prior sds of two lines' curves, and of one bend's."""
    return np.c_[np.tile(deviations(free), 2), np.exp(free[:, [2, 2]])]


def log_sd(noise):
    return (noise["curve"] @ NOISE_BASIS[..., 0].T)[..., None] + noise["by_cell"]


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
    if kind == "counts":
        keys = jax.random.split(key)
        frailty = noise * jax.random.gamma(keys[0], 1 / noise, fit.shape)
        y = count * jax.random.poisson(keys[1], frailty * jnp.exp(fit + 0.5))
        return counts.NegativeBinomial(count, y, 0 * count + 0.5, jnp.float32(0.3)), y
    if kind == "uneven":
        y = fit + sigma * jnp.exp(log_sd(noise)) * jax.random.normal(key, fit.shape)
        return Uneven(given, count, y, jnp.asarray(NOISE_BASIS), None), y
    if kind == "precise":
        y = fit + sigma * jnp.exp(noise["curve"] @ NOISE_BASIS) / np.sqrt(PRECISION) * jax.random.t(
            key, noise["df"], fit.shape
        )
        basis, precision = jnp.asarray(NOISE_BASIS), jnp.asarray(PRECISION)
        return flexible.Flexible(given, count, y, basis, jnp.float32(4), precision), y
    if kind == "normal":
        y = fit + sigma * jax.random.normal(key, fit.shape)
        return Gaussian(given, count, y, *toys.NO_ROWS), y
    y = fit + sigma * jnp.exp(noise["curve"] @ NOISE_BASIS) * jax.random.t(
        key, noise["df"], fit.shape
    )
    return flexible.Flexible(given, count, y, jnp.asarray(NOISE_BASIS), jnp.float32(4)), y


def planted(state, drawn, model):
    """With each term at its draw from the prior."""
    terms = {}
    for name, current in state.terms.items():
        if name == "zeros":
            terms[name] = {"baseline": current["baseline"] | drawn[name]}
        elif isinstance(current, dict):
            terms[name] = current | drawn[name]
        else:
            trees, leaves, *rest = drawn[name]
            drawn_forest = replace(current.forest, trees=trees, leaves=leaves)
            terms[name] = forest.ForestState(drawn_forest, *rest)
    state = sweep.rebuild_caches(replace(state, terms=terms), model)
    if "variance" in terms:
        inner = model.terms["variance"].inner
        state.terms["variance"] = inner.reweigh(state.terms["variance"], 2 * jnp.array(COUNT))
    return state


def run(kind, names):
    start = from_prior(names, np.random.default_rng(0))
    noise = 1.0 if kind == "counts" else {"curve": jnp.zeros(2), "df": 4.0, "by_cell": 0}
    blank = simulate(kind, jax.random.key(0), 0 * COUNT, 1.0, noise)[0]
    template = sweep.Model(blank, samplers(names), (3, 6))
    template = jax.device_put(toys.on_hardware(template, "trees" if "native" in names else "cpu"))

    def one_run(key, drawn):
        def one_round(number, carry):
            state, keys = carry[0], jax.random.split(jax.random.fold_in(key, number))
            sigma, extra = state.working.sigma, state.working.extra
            noise = extra.parameter if kind == "counts" else extra
            likelihood, y = simulate(kind, keys[0], state.fit, sigma, noise)
            working = likelihood.init(0 * state.fit)
            if kind == "counts":
                working = eqx.tree_at(lambda w: w.extra.parameter, working, noise)
            elif kind != "rates":
                working = replace(working, sigma=sigma, extra=extra)
            if kind == "uneven":
                working = replace(working, weight=COUNT * jnp.exp(-2 * log_sd(extra)))
            model = replace(template, likelihood=likelihood)
            state = sweep.refresh(replace(state, working=working), model)
            return sweep.step(Stream.of(keys[1]), state, model)[0], y

        state = planted(sweep.init(template), drawn, template)
        if kind == "counts":
            state = eqx.tree_at(lambda s: s.working.extra.parameter, state, drawn["dispersion"])
        elif kind != "rates":
            extra = state.working.extra
            extra = extra | {name: a for name, a in drawn["noise"].items() if name in extra}
            if kind == "uneven":
                inner = template.terms["variance"].inner
                extra["by_cell"] = COUNT * inner.value(state.terms["variance"])
            state = replace(
                state, working=replace(state.working, sigma=drawn["sigma"], extra=extra)
            )
        state = sweep.refresh(state, template)
        state, y = jax.lax.fori_loop(0, N_ROUNDS, one_round, (state, state.fit))
        return state, y, sweep.refresh(state, template).fit

    keys = jax.random.split(jax.random.key(2), N_RUNS)
    return start, *jax.tree.map(np.asarray, toys.jit(jax.vmap(one_run))(keys, start))


def p_values(kind, names):
    start, state, y, fresh = run(kind, names)
    np.testing.assert_allclose(state.fit, fresh, atol=2e-3)
    rng, terms, noise = np.random.default_rng(1), state.terms, state.working.extra
    normal, uniform, other, found = {}, {}, from_prior(names, rng), {}
    for name in {"forest", "effect", "variance"} & set(names):
        current, trees = terms[name], terms[name].forest.trees
        eta, before = (a.reshape(N_RUNS, -1) for a in (current.scale, start[name][2]))
        assert np.corrcoef(np.log(eta[:, 0]), np.log(before[:, 0]))[0, 1] < 0.5
        sds = eta[:, None] / np.sqrt(N_TREES)
        if current.tree_scales is not None:
            sds, ends = sds * current.tree_scales, np.arctan([1 / MOST, MOST])
            angles = np.arctan(current.tree_scales[..., bands_of(name, names)]).ravel()
            uniform[f"{name}'s trees' scales"] = (angles - ends[0]) / np.ptp(ends)
        normal[name] = (current.forest.leaves / sds[:, :, None])[trees.used]
        if name == "variance":
            uniform[name] = np.arctan(eta[:, 0] / NOISE_TAU0) / np.arctan(MOST)
        else:
            uniform[name] = spiked_cdf(eta / TAU0 / [1, most_shape(name, names)])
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
    if current := terms.get("joint"):
        ratio = np.exp(current["free"][:, 2]) / treatment.BEND_SD
        uniform["bends' sd"] = np.arctan(ratio) / np.arctan(MOST)
    if current := terms.get("baseline", current):
        sds = deviations if "baseline" in terms else of_joint
        normal["curve"] = current["coefficients"] / sds(current["free"])
        normal["length"] = (
            current["free"][:, 0] - np.log(cosines.LENGTH_MEDIAN)
        ) / cosines.LENGTH_SPREAD
        uniform["amplitude"] = np.arctan(np.exp(current["free"][:, 1]) / TAU0) / np.arctan(MOST)
    if current := terms.get("additive"):
        found |= smooth_toy.p_values(
            smooth_toy.packing("wide" in names), current, other["additive"]
        )
    if current := terms.get("group"):
        normal["groups"] = (current["curves"][:, 1:] - current["mean"][:, None]) / current["scale"][
            :, None
        ]
        normal["their mean"], uniform["their scales"] = (
            current["mean"] / current["scale"],
            spiked_cdf(current["scale"]),
        )
    for name in {"subject", "site", "arms"} & set(names):
        check_correlated(terms[name], normal, uniform, name)
    if "bounded" in names:
        for k in range(2):
            ours, theirs = (each["bounded"]["whiten"][:, k, k] for each in (terms, other))
            found[f"bounded sd {k}"] = stats.ks_2samp(np.abs(ours), np.abs(theirs)).pvalue
        current = terms["bounded"]
        departures = current["curves"][:, 1:] - current["mean"][:, None]
        normal["bounded curves"] = departures @ current["whiten"].swapaxes(1, 2)
    fit, y = state.fit[:, 2, 4].astype(float), y[:, 2, 4]  # the new state must explain these
    if kind in ("rates", "counts"):
        count = stats.poisson(-1.5 * special.log_ndtr(0.3 - fit))
        if kind == "counts":
            dispersion = noise.parameter.astype(float)
            count = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * np.exp(fit + 0.5)))
            uniform["dispersion"] = -np.expm1(-np.sqrt(dispersion))
        uniform["data"] = count.cdf(y) - rng.random(N_RUNS) * count.pmf(y)
    else:
        uniform["sigma"], error = (
            stats.chi2(NU).cdf(NU / state.working.sigma**2),
            (y - fit) / state.working.sigma,
        )
        uniform["data"] = special.ndtr(error)
    if kind in ("flexible", "precise"):
        error = error * np.sqrt(PRECISION[2, 4] if kind == "precise" else 1)
        uniform["data"] = stats.t(noise["df"]).cdf(
            error * np.exp(-noise["curve"] @ NOISE_BASIS[2, :, 0])
        )
        found["df"] = stats.ks_2samp(noise["df"], other["noise"]["df"]).pvalue
    if kind == "uneven":
        uniform["data"] = special.ndtr(error * np.exp(-log_sd(noise)[:, 2, 4]))
    if kind in ("flexible", "precise", "uneven"):
        uniform["noise's amplitude"] = np.arctan(
            noise["amplitude"] / flexible.AMPLITUDE
        ) / np.arctan(MOST)
        normal["noise"] = noise["curve"] / noise["amplitude"][:, None]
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
        ("normal", "forest adaptive subject site native"),
        pytest.param("flexible", "baseline", marks=pytest.mark.slow),
        pytest.param("normal", "additive baseline subject native", marks=pytest.mark.slow),
        pytest.param("rates", "additive wide baseline forest native", marks=pytest.mark.slow),
        pytest.param("normal", "additive baseline forest adaptive native", marks=pytest.mark.slow),
        pytest.param("flexible", "additive reweighed baseline", marks=pytest.mark.slow),
        pytest.param("rates", "baseline forest group", marks=pytest.mark.slow),
        pytest.param("rates", "effect adaptive subject", marks=pytest.mark.slow),
        pytest.param("normal", "forest adaptive rough", marks=pytest.mark.slow),
        pytest.param("counts", "additive", marks=pytest.mark.slow),
        pytest.param("counts", "forest native", marks=pytest.mark.slow),
        pytest.param("uneven", "baseline variance native", marks=pytest.mark.slow),
        pytest.param("normal", "baseline forest sparse", marks=pytest.mark.slow),
        pytest.param("flexible", "forest effect group", marks=pytest.mark.slow),
        pytest.param("rates", "effect", marks=pytest.mark.slow),
        pytest.param("flexible", "joint arms", marks=pytest.mark.slow),
        pytest.param("rates", "joint effect", marks=pytest.mark.slow),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(kind, names):
    found = p_values(kind, names.split())
    assert min(found.values()) > reference.ALPHA, found


def with_a_leaf_too_many(*arguments, right=tree_scales.update):
    return right(*arguments[:-1], arguments[-1] + 1)


def always(correction, change, uniform):
    return uniform < 2


def too_leniently(correction, change, uniform):
    return jnp.log(uniform) < change + 2


def without_the_prior(self, of_data, of_prior, *rest, right=smooth.SmoothSampler._step):
    return right(self, of_data, of_prior / 2, *rest)


def without_the_groups_scores(stream, terms, present, scores, *rest, right=trades.with_smooth):
    return right(stream, terms, present, 0 * scores, *rest)


def with_halved_squares(*arguments, right=horseshoe.given_coefficients):
    return right(*arguments[:4], arguments[4] / np.sqrt(2, dtype=np.float32), *arguments[5:])


def with_their_prior_reversed(*arguments, right=slack.take_up):
    """On so small a problem, merely dropping it has too little effect to show."""
    left, prior, fits = right(*arguments)
    return left, prior._replace(slope=-3 * prior.slope, curvature=0 * prior.curvature), fits


def with_the_offsets_too_narrow(self, stream, precisions, right=offsets.Offsets.shifts):
    return right(self, stream, 2 * precisions)


def with_a_flat_prior(*arguments, right=tree_scales.trade):
    return right(*arguments[:-2], lambda x: 3 * x, arguments[-1])


def without_curvature(*arguments, right=scale._quadratic):
    slope, curvature = right(*arguments)
    return slope, 0 * curvature


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [False, True], ids=["green twin", "red"])
@pytest.mark.parametrize(
    ("kind", "names", "owner", "name", "wrong"),
    [
        ("normal", "baseline", curve, "log_variances", lambda *a: cosines.log_variances(*a) + 0.5),
        ("normal", "group", scale, "_quadratic", without_curvature),
        ("rates", "baseline group", base.Correction, "accepts", always),
        ("flexible", "baseline", flexible, "_log_student", lambda squares, df: -squares / df),
        ("normal", "forest sparse", sparsity, "weight_left", lambda weights, *_: weights.sum()),
        ("normal", "forest adaptive", tree_scales, "update", with_a_leaf_too_many),
        ("normal", "subject site", trades, "_gibbs_scan", lambda _, gradient, noise: noise),
        ("counts", "baseline", counts, "log_prior", lambda dispersion: -jnp.sqrt(dispersion)),
        ("uneven", "variance", base.Correction, "accepts", too_leniently),
        ("counts", "bounded", groups.CorrelatedGroups, "_within_bound", lambda *_: True),
        ("normal", "additive baseline", smooth.SmoothSampler, "_step", without_the_prior),
        ("normal", "additive", horseshoe, "given_coefficients", with_halved_squares),
        ("normal", "additive baseline forest native", slack, "take_up", with_their_prior_reversed),
        ("normal", "forest native", offsets.Offsets, "shifts", with_the_offsets_too_narrow),
        ("normal", "forest adaptive rough native", tree_scales, "trade", with_a_flat_prior),
        ("normal", "joint", treatment, "log_bend_prior", lambda log_sd: -2 * (log_sd + 1) ** 2),
        ("precise", "baseline", flexible.Flexible, "_precise", lambda self, values: values),
    ],
)
def test_goes_red_with_a_term_dropped(monkeypatch, kind, names, owner, name, wrong, dropped):
    if dropped:
        monkeypatch.setattr(owner, name, wrong)
    found = p_values(kind, names.split())
    assert (min(found.values()) < reference.ALPHA) == dropped, found


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [False, True], ids=["green twin", "red"])
@pytest.mark.parametrize(
    "fault",
    [
        ("normal", "additive subject", trades, "with_smooth", without_the_groups_scores),
        ("rates", "additive", base.Correction, "accepts", always),
    ],
    ids=["trade with groups", "correction"],
)
def test_more_runs_show_the_smooth_terms_faint_faults(monkeypatch, fault, dropped):
    """The correction is tested on rates. For these counts the quadratic is too good to need it."""
    monkeypatch.setitem(globals(), "N_RUNS", 4 * N_RUNS)
    test_goes_red_with_a_term_dropped(monkeypatch, *fault, dropped)
