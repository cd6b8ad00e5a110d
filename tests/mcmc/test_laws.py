"""Proof 8: Geweke's test of skewed errors, of a power, of extra zeros and of intervals.

As in `test_terms`, each run starts from the prior and draws data and sweeps in turn.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from tests import reference
from tests.mcmc import test_terms, toys
from tests.mcmc.test_terms import (  # noqa: F401
    ARM,
    COUNT,
    MOST,
    N_RUNS,
    NOISE_BASIS,
    NOISE_TAU0,
    NU,
    _cut_the_tails,
    deviations,
)
from tsbart_jax._components.noise import ladder
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._outcomes.continuous import flexible, skewed
from tsbart_jax._outcomes.continuous.gaussian import Noise
from tsbart_jax._outcomes.counts import general, zeros
from tsbart_jax._outcomes.survival.intervals import likelihood as intervals

N_ROUNDS = 24
BY_ARM = np.broadcast_to(ARM, (1, 3, 6))
SHAPE = np.concatenate([np.ones((1, 3, 6), np.float32), BY_ARM])


class Skewed:
    """Each kind draws its own variables from the prior, and then data given them."""

    names = "baseline", "variance"

    def prior(self, rng, drawn):
        own = {"shape": rng.normal(size=(N_RUNS, 2, 2)), "sigma": drawn["sigma"]}
        own["by_arm"] = skewed.ARM_SD * rng.normal(size=(N_RUNS, 1))
        return own | {name: drawn["noise"][name] for name in ("curve", "amplitude")}

    def own(self, working):
        names = "shape", "by_arm", "curve", "amplitude"
        return {name: working.extra[name] for name in names} | {"sigma": working.sigma}

    def simulate(self, key, fit, own, model, terms):
        keys, noise = jax.random.split(key), Noise(*jnp.float32([NU, NU, 1, 0]))
        arrays = noise, jnp.asarray(COUNT), 0 * fit, jnp.asarray(NOISE_BASIS), None
        blank = skewed.Skewed(*arrays, shape=jnp.asarray(SHAPE), by_arm=jnp.asarray(BY_ARM))
        working, own = blank.init(0 * fit), dict(own)
        by_cell = (
            COUNT * model.terms["variance"].inner.value(terms["variance"]) if terms else 0 * fit
        )
        working = replace(
            working, sigma=own.pop("sigma"), extra=working.extra | own | {"by_cell": by_cell}
        )
        local = blank._local(working, fit)
        number = jax.random.choice(keys[0], 12, (1, 3, 6), p=ladder.SHARES.astype("f4"))
        rung = jnp.concatenate(
            [jnp.take_along_axis(a, number, 0) for a in ladder.ladder(jnp, *local[2:])]
        )
        error = rung[0] + jnp.exp(rung[1]) * jax.random.normal(keys[1], fit.shape)
        y = fit + jnp.exp(local[1]) * error
        fixed = {"rung": rung, "scores": 1.5 * jnp.stack([COUNT] * 4), "stride": jnp.float32(0.15)}
        return replace(blank, recorded=y), replace(working, extra=working.extra | fixed), y

    def uniforms(self, state, y, rng):
        own, extra = self.own(state.working), state.working.extra
        lean, growth = (own["shape"] @ SHAPE[:, 2, 4] + ladder.CENTRES).T
        log_sd = own["curve"] @ NOISE_BASIS[2, :, 0] + own["by_arm"][:, 0] * ARM[0, 4]
        error = (y - state.fit)[:, 2, 4] / own["sigma"] / np.exp(log_sd + extra["by_cell"][:, 2, 4])
        means, log_sds = ladder.ladder(np, lean, growth)
        return {
            "data": ladder.SHARES @ special.ndtr((error - means) / np.exp(log_sds)),
            "sigma": stats.chi2(NU).cdf(NU / own["sigma"] ** 2),
            "shape": special.ndtr(own["shape"]),
            "arm": special.ndtr(own["by_arm"] / skewed.ARM_SD),
            "curve": special.ndtr(own["curve"] / own["amplitude"][:, None]),
            "amplitude": np.arctan(own["amplitude"] / flexible.AMPLITUDE) / np.arctan(MOST),
            "forest": np.arctan(state.terms["variance"].scale / NOISE_TAU0) / np.arctan(MOST),
        }


class Counts:
    names = "baseline", "zeros"

    def prior(self, rng, drawn):
        return {"dispersion": drawn["dispersion"], "power": rng.uniform(1, 2, N_RUNS)}

    def own(self, working):
        return {name: working.extra.parameter[name] for name in ("dispersion", "power")}

    def simulate(self, key, fit, own, model, terms):
        keys, above = jax.random.split(key, 3), fit + 0.5
        probit = (
            model.terms["zeros"].model.terms["baseline"].value(terms["zeros"]["baseline"])
            if terms
            else 0 * fit
        )
        dispersion = own["dispersion"] * jnp.exp((own["power"] - 2) * above)
        mean = jnp.exp(above) * dispersion * jax.random.gamma(keys[0], 1 / dispersion)
        ordinary = jax.random.normal(keys[1], fit.shape) > zeros.CENTRE + probit
        y = COUNT * ordinary * jax.random.poisson(keys[2], mean)
        arrays = jnp.asarray(COUNT), y, 0 * fit + 0.5, jnp.float32(0.3)
        likelihood = general.GeneralCounts(
            *arrays, pivot=jnp.float32(0), first_odds=jnp.float32(-1)
        )
        working = likelihood.init(0 * fit)
        window = replace(working.extra, parameter=working.extra.parameter | own)
        return likelihood, replace(working, extra=window), y

    def uniforms(self, state, y, rng):
        settings, inner = state.working.extra.parameter, state.terms["zeros"]["baseline"]
        mean, y = np.exp(state.fit[:, 2, 4].astype(float) + 0.5), y[:, 2, 4]
        size = mean ** (2 - settings["power"]) / settings["dispersion"]
        count, extra = (
            stats.nbinom(size, size / (size + mean)),
            special.expit(settings["log_odds"][:, 2, 4]),
        )
        chance = extra * (y == 0) + (1 - extra) * count.pmf(y)
        return {
            "data": extra + (1 - extra) * count.cdf(y) - rng.random(N_RUNS) * chance,
            "dispersion": -np.expm1(-np.sqrt(settings["dispersion"])),
            "power": settings["power"] - 1,
            "zeros": special.ndtr(inner["coefficients"] / deviations(inner["free"])),
        }


class Intervals:
    """Twelve subjects, two of each profile, are seen at these visits over three periods."""

    names = ("baseline",)
    VISITS = np.float32([0, 1.25, 2.5, 3])

    def prior(self, rng, drawn):
        return {}

    def own(self, working):
        return {}

    def hazards(self, log_cdf, fit):
        """Cumulative, at each visit."""
        return (self.VISITS[:, None] - np.arange(3, dtype="f4")).clip(0, 1) @ -log_cdf(0.3 - fit)

    def simulate(self, key, fit, own, model, terms):
        profile = jnp.arange(12, dtype=jnp.int32) % 6
        reached = self.hazards(jax.scipy.special.log_ndtr, fit)[:, profile]
        number = (reached < jax.random.exponential(key, (1, 12))).sum(0)
        lower, upper = (jnp.asarray(self.VISITS)[k] for k in (number - 1, jnp.minimum(number, 3)))
        none, stop = jnp.zeros(12, jnp.int32), upper.astype(jnp.int32)
        units = intervals.IntervalHistories(
            profile, none, stop, none > 0, 1 + 0 * upper, 0 * upper, upper - stop, none, None, lower
        )
        exposure = (upper[None] - jnp.arange(3.0)[:, None]).clip(0, 1).reshape(3, 2, 6).sum(1)
        # A little exposure in every cell, so that the fit is never masked.
        likelihood = intervals.Intervals(exposure + 1e-6, 0 * fit, 0 * fit - 0.3, units)
        return likelihood, likelihood.init(0 * fit), number

    def uniforms(self, state, y, rng):
        failed = -np.expm1(-self.hazards(special.log_ndtr, state.fit.astype(float))[..., 4])
        ends = np.take_along_axis(np.c_[failed, np.ones(N_RUNS)], y[:, 4:5] + [-1, 0], 1)
        return {"data": ends[:, 0] + rng.random(N_RUNS) * np.diff(ends)[:, 0]}


def toy_model(kind, own):
    terms = test_terms.samplers(kind.names)
    if "zeros" in kind.names:
        inner = sweep.Model(toys.given(COUNT), test_terms.samplers(["baseline"]), (3, 6))
        terms["zeros"] = zeros.ZeroSampler(inner)
    blank = kind.simulate(jax.random.key(0), jnp.zeros((3, 6)), own, None, None)[0]
    return jax.device_put(toys.on_hardware(sweep.Model(blank, terms, (3, 6)), "trees"))


def run(kind):
    rng = np.random.default_rng(0)
    start = test_terms.from_prior(kind.names, rng)
    start["zeros"] = test_terms.from_prior([], rng)["baseline"]
    start["own"] = jax.tree.map(np.float32, kind.prior(rng, start))
    template = toy_model(kind, jax.tree.map(lambda a: jnp.asarray(a[0]), start["own"]))

    def one_round(number, carry):
        state, own, key, _ = carry
        keys = jax.random.split(jax.random.fold_in(key, number))
        fit = template.terms["baseline"].value(state.terms["baseline"])
        likelihood, working, y = kind.simulate(keys[0], fit, own, template, state.terms)
        model = replace(template, likelihood=likelihood)
        state = sweep.refresh(replace(state, working=working), model)
        state = sweep.step(Stream.of(keys[1]), state, model)[0]
        return state, kind.own(state.working), key, y

    def one_run(key, drawn):
        state = test_terms.planted(sweep.init(template), drawn, template)
        y = kind.simulate(key, state.fit, drawn["own"], template, state.terms)[2]
        state, *_, y = jax.lax.fori_loop(0, N_ROUNDS, one_round, (state, drawn["own"], key, y))
        return state, y

    keys = jax.random.split(jax.random.key(2), N_RUNS)
    return start, *jax.tree.map(np.asarray, toys.jit(jax.vmap(one_run))(keys, start))


def p_values(kind):
    start, state, y = run(kind)
    curve, before = state.terms["baseline"], start["baseline"]["coefficients"]
    assert np.corrcoef(curve["coefficients"][:, 0], before[:, 0])[0, 1] < 0.8
    uniforms = kind.uniforms(state, y, np.random.default_rng(1))
    uniforms["baseline"] = special.ndtr(curve["coefficients"] / deviations(curve["free"]))
    return {
        name: stats.kstest(values.ravel(), "uniform").pvalue for name, values in uniforms.items()
    }


def with_half_the_prior(self, step, right=skewed.Trajectory.log_prior):
    return right(self, step) / 2


def with_every_zero_likelier_extra(self, fit, settings, right=general.GeneralCounts.ordinary):
    return right(self, fit, settings) - 1


def with_events_too_early(self, fit, uniform, right=intervals.Intervals._completed):
    return right(self, fit, None if uniform is None else uniform**3)


@pytest.mark.slow
@pytest.mark.parametrize("dropped", [False, True], ids=["green", "red"])
@pytest.mark.parametrize(
    ("kind", "owner", "name", "wrong"),
    [
        (Skewed, skewed.Trajectory, "log_prior", with_half_the_prior),
        (Counts, general.GeneralCounts, "ordinary", with_every_zero_likelier_extra),
        (Intervals, intervals.Intervals, "_completed", with_events_too_early),
    ],
)
def test_the_sweep_keeps_the_joint_distribution(monkeypatch, kind, owner, name, wrong, dropped):
    if dropped:
        monkeypatch.setattr(owner, name, wrong)
    found = p_values(kind())
    assert (min(found.values()) < reference.ALPHA) == dropped, found
