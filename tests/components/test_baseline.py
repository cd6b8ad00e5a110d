"""The baseline's start, the axis, and curves that are right on ordinary data."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests.reference import ALPHA
from tests.tables import covariates, estimator, fitted, outcome
from tsbart_jax import DataWarning, Prior, TSBARTRegressor, kernels
from tsbart_jax._model.cosines import CosineBasis, log_hyperprior, log_variances
from tsbart_jax._outcomes.probit.arranging import fit_probit
from tsbart_jax._outcomes.probit.event_totals import EventTotals
from tsbart_jax._planning.axes import Distribution
from tsbart_jax._planning.evidence import Totals, evidence_gradient, evidence_of, fit_smooth

KNOTS = np.linspace(0, 1, 40)
Y = np.sin(7 * KNOTS) + np.random.default_rng(0).normal(0, 0.3, 40)
TOTALS = Totals(KNOTS, np.ones(40), Y, 0.0, 40.0)
SETTINGS = {"n_trees": 50, "n_warmup": 200, "n_draws": 200}


def dense(waves, free):
    basis = waves(KNOTS)
    covariance = basis * np.exp(log_variances(np, waves.frequencies, free)) @ basis.T
    total = covariance + np.exp(2 * free[2]) * np.eye(40)
    evidence = stats.multivariate_normal(cov=total).logpdf(Y) + 20 * np.log(2 * np.pi)
    return evidence + log_hyperprior(np, free), covariance @ np.linalg.solve(total, Y)


@pytest.mark.parametrize("waves", [CosineBasis(32), CosineBasis(32, True)])
def test_the_evidence_and_its_gradient_are_a_dense_gaussian_processs(waves):
    free = np.log([0.15, 0.7, 0.4])
    smooth, (evidence, mean) = evidence_of(waves, TOTALS)(free), dense(waves, free)
    assert smooth.evidence == pytest.approx(evidence)
    np.testing.assert_allclose(smooth(KNOTS), mean, atol=1e-9)
    slopes = [
        (dense(waves, free + h)[0] - dense(waves, free - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)
    ]
    gradient = evidence_gradient(free, waves.frequencies, smooth.slopes)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=2**-23 * 32)  # float32, 32 terms


def test_the_start_is_the_best_such_process():
    smooth = fit_smooth(TOTALS, False)
    best = optimize.minimize(
        lambda free: -dense(smooth.cosines, free)[0], np.log([0.2, 1, 0.3]), method="Nelder-Mead"
    )
    np.testing.assert_allclose(smooth(KNOTS), dense(smooth.cosines, best.x)[1], atol=0.005)


def test_a_probit_start_is_finite_with_no_event_or_no_trial():
    knots, trials = np.linspace(0, 1, 6), np.array([1e6, 1e6, 1e6, 1e6, 50, 0])
    counts = EventTotals(trials, np.array([1e3, 2e3, 4e3, 8e3, 0, 0]))
    smooth = fit_probit(knots, counts, np.full(6, -2.7), False)[0]
    hazard = special.ndtr(smooth(knots) - 2.7)
    np.testing.assert_allclose(hazard[:4], [1e-3, 2e-3, 4e-3, 8e-3], rtol=2 / np.sqrt(1e3))
    assert ((hazard > 0) & (hazard < 0.1)).all()


@pytest.mark.parametrize("warp", ["none", "log", "rank"])
@pytest.mark.parametrize("shape", ["skewed", "zeros", "far", "both far", "ties", "three"])
def test_every_axis_rises_from_0_to_1_and_goes_on(warp, shape):
    rng = np.random.default_rng(0)
    t = {
        "skewed": rng.lognormal(0, 2, 500),
        "zeros": rng.lognormal(0, 2, 500) * (rng.random(500) < 0.5),
        "far": np.r_[rng.uniform(1, 9, 500), 1e9],
        "both far": np.r_[0, rng.uniform(1000, 1009, 500), 9999, 9999],
        "ties": rng.poisson(1, 500),
        "three": np.array([0, 1, 100]),
    }[shape]
    values, mass = np.unique(1.0 * t, return_counts=True)
    axis = Distribution(values, 1.0 * mass, True).axis(warp)
    position = axis.position(np.r_[-1, values, 2 * values[-1]])
    assert (np.diff(position) >= 0).all()
    assert position[0] < position[1] == 0
    assert position[-1] > position[-2] == 1
    np.testing.assert_allclose(
        axis.value(position[1:-1]), values, rtol=1e-3, atol=1e-5 * values[-1]
    )
    assert "far" not in shape or np.ptp(position[2:-2]) > 0.75


def wave(n=600):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(
        {"week": rng.uniform(0, 10, n), "a": rng.normal(size=n), "b": rng.normal(size=n)}
    )
    return X, np.sin(X.week / 2) * (1 + (X.a > 0)), 0.4 * rng.normal(size=n)


def error(X, truth, noise, **settings):
    model = estimator(**SETTINGS | settings).fit(X, truth + noise)
    return np.sqrt(np.mean((model.predict(X) - truth)[1:] ** 2)), model


@pytest.mark.slow
def test_a_skewed_or_a_far_target_costs_little():
    X, truth, noise = wave()
    best, plain = error(X, truth, noise)
    found, skewed = error(X.assign(week=np.exp(X.week)), truth, noise)
    assert (plain.warp_, skewed.warp_) in [("none", "log"), ("none", "rank")]
    assert found < 1.15 * best
    assert f"{skewed.warp_} (chosen from the data)" in str(skewed.summary())
    with pytest.warns(DataWarning, match="'week' has values far from all the others: 999"):
        found, far = error(X.assign(week=X.week.mask(X.index == 0, 999)), truth, noise)
    assert found < 1.15 * best
    assert far.predict_curves(X[:1]).grid.max() < 10


def test_a_skew_that_only_an_interaction_shows_is_found():
    X, _, noise = wave()
    assert (
        error(X.assign(week=np.exp(X.week)), np.sign(X.a) * np.sin(X.week / 2), noise)[1].warp_
        != "none"
    )


def test_a_changing_case_mix_is_not_a_trend():
    X, _, noise = wave()
    X = X.assign(week=X.week // 0.5, a=np.where(X.week // 1 % 2, X.a > -1, X.a > 1))
    model = error(X, X.week / 10 + 2 * X.a, noise)[1]
    curves = model.predict_curves(X[:1].assign(a=False))
    assert np.abs(curves.mean - curves.grid / 10).max() < 0.2


def test_a_warp_that_cannot_be_is_refused():
    with pytest.raises(ValueError, match="periodic kernel cannot have warp"):
        fitted(kernel=kernels.Periodic(8), warp="rank")
    with pytest.raises(ValueError, match="'week' has negative values"):
        estimator(warp="log").fit(
            covariates().assign(week=lambda X: X.week - 3), outcome("regressor")
        )


@pytest.mark.parametrize(
    ("change", "message", "remedy"),
    [
        (
            lambda X, e: e.mask(X.index == 7, 999),
            "far from all the others: .*errors='student'",
            {"errors": "student"},
        ),
        (
            lambda X, e: e.mask(X.index == 7, 4.5),
            "wild values.*errors='student'",
            {"errors": "student"},
        ),
        pytest.param(
            lambda X, e: e * np.exp(X.week / 5 - 1),
            "noise changes.*'week' is from.*variance='smooth'",
            {"variance": "smooth"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_wrong_model_is_named_and_its_remedy_silences_it(change, message, remedy):
    X, truth, noise = wave()
    noise = change(X, pd.Series(noise))
    with pytest.warns(DataWarning, match=message) as raised:
        model = error(X, truth, noise)[1]
    assert [each.category for each in raised].count(DataWarning) == 1  # short chains may warn too
    assert "far responses" in str(model.summary()) or "No sign of trouble" not in str(
        model.summary()
    )
    assert error(X, truth, noise, **remedy)[0] < 0.2


def test_a_mean_curve_that_misses_is_named():
    X, truth, noise = wave()
    fit = error(X, truth, noise)[1]._fit
    (shard,) = fit.job.problems[0].shards
    assert fit.outcome.misfits(fit) == []
    late = fit.job.problems[0].knots[shard.cell_knots[shard.likelihood.unit_cell]] > 0.9
    shard.likelihood.unit_response[late] += 0.6
    assert re.match(
        r"The mean curve misses the data: it is too low where 'week' is from 9",
        fit.outcome.misfits(fit)[-1],
    )


def test_plot_fit_draws_the_data_and_the_band(model, kind):
    ax = model.plot_fit(covariates(), outcome(kind))
    assert ax.get_xlabel() == ("time" if kind == "survival" else "week")
    bands = [band.get_paths()[0].vertices[:, 1] for band in ax.collections]
    assert len(bands) == (3 if kind == "regressor" else 1)
    for band, line in zip(bands, ax.lines[-len(bands) :], strict=True):
        assert band.min() <= np.mean(line.get_ydata()) <= band.max()
    plt.close(ax.figure)


@pytest.mark.slow
def test_pure_shifts_switch_the_shapes_off():
    """Each chain puts the step in trees of its own, so the chains give the Monte Carlo error."""
    X, _, noise = wave()
    truth, n_chains = (np.sin(X.week / 2) + np.sign(X.a) + X.b).to_numpy(), 8

    def errors(**choice):
        model = TSBARTRegressor("week", n_chains=n_chains, n_draws=200, random_state=0, **choice)
        means = model.fit(X, truth + noise).predict_draws(X).mean(1)
        return np.sqrt(np.mean((means - truth) ** 2, axis=1))

    learned, shifts, one_scale = (
        errors(),
        errors(kappa=1e-3),
        errors(prior=Prior(learn_level=False)),
    )
    assert stats.ttest_ind(learned, shifts, equal_var=False, alternative="greater").pvalue > ALPHA
    assert learned.mean() < 0.9 * one_scale.mean()
