"""Repeated measures, noise that changes, wild values and idle columns."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.mcmc.toys import at_a_cpus_rates
from tests.outcomes.test_hazards import assert_waic_is_of
from tests.tables import N, covariates, estimator, fitted, outcome, same_draws
from tsbart_jax import DataWarning, Prior, TSBARTRegressor, load
from tsbart_jax._data.table import Table
from tsbart_jax._posterior import marginal
from tsbart_jax._posterior.diagnostics import mixing
from tsbart_jax._running import placement

SUBJECT = np.minimum(np.arange(N) // 8, 13) + (np.arange(N) == 119)  # the last has one row
X = covariates().assign(who=SUBJECT + 2**60)
SHIFT = np.random.default_rng(5).normal(0, 2, 15)[SUBJECT]


def shifted(kind):
    y = outcome(kind)
    if kind == "survival":
        return y.assign(time=(y.time - SHIFT.round()).clip(1, 6))
    return y + SHIFT if kind == "regressor" else outcome("regressor") + SHIFT > 0


@functools.cache
def grouped(kind):
    return estimator(kind, groups="who", n_warmup=100).fit(X, shifted(kind))


def test_known_groups_get_their_curves_and_all_others_the_average(kind, tmp_path):
    model = grouped(kind)
    assert_waic_is_of(model, model.log_likelihood(X, shifted(kind)))
    assert model.feature_importances_[-1] == 0
    assert "15 of them" in str(model.summary())
    average = model.predict_draws(X.drop(columns="who"))
    for table in (X.assign(who=7), X.assign(who=None), X.drop(columns="who").to_numpy()):
        np.testing.assert_array_equal(model.predict_draws(table), average)
    gain = (model.predict_draws(X) - average).mean((0, 1)).reshape(N, -1).mean(1)
    assert np.corrcoef(gain, SHIFT)[0, 1] > 0.7
    mixed = X.assign(who=X.who.astype("Int64").mask(X.index < 9))
    np.testing.assert_allclose(
        model.predict_draws(mixed)[:, :, 9:], model.predict_draws(X[9:]), atol=1e-12
    )
    model.save(tmp_path / "model")
    longer = estimator(kind, groups="who", n_warmup=100, n_draws=35).fit(X, shifted(kind))
    same_draws(load(tmp_path / "model").sample_more(5), longer, X)


@pytest.mark.parametrize("kind", ["classifier", "survival"])
def test_an_average_chance_is_that_of_simulated_groups(kind):
    posterior = grouped(kind)._posterior()
    surface, table = posterior.surface, X[:1].drop(columns="who")
    position = posterior.target.position(posterior.target.grid)
    latent = surface.along(position)(surface.coefficients(posterior.schema.design(Table(table))))[0]
    loadings = marginal.find(surface)[0][0].loadings(position)
    noise = np.random.default_rng(0).normal(size=(20_000, loadings.shape[1]))
    chances = special.ndtr(latent + np.einsum("nf,pfd->npd", noise, loadings))
    if kind == "classifier":
        np.testing.assert_allclose(
            grouped(kind).predict_curves(table).mean[0], chances.mean((0, 2)), atol=0.01
        )
    else:  # Monte Carlo error is under 0.004, and the rest is the documented approximation
        np.testing.assert_allclose(
            grouped(kind).predict_survival(table).mean[0],
            np.cumprod(1 - chances, 1).mean((0, 2)),
            atol=0.02,
        )


def test_a_new_groups_observation_has_the_spread_between_groups():
    model = grouped("regressor")
    known, new = (
        np.diff(model.predict_interval(rows, noise=True)).mean() / 3.92
        for rows in (X, X.assign(who=0))
    )
    assert new**2 - known**2 == pytest.approx(np.mean(model.trace_["group_scale"] ** 2), rel=0.35)


def test_many_groups_keep_their_curves_for_some_draws(monkeypatch):
    monkeypatch.setattr("tsbart_jax._components.groups.planning.GROUP_BYTES", 50_000)
    thinned, whole = (
        estimator(groups="who", n_warmup=100).fit(X, shifted("regressor")),
        grouped("regressor"),
    )
    every = thinned._fit.candidate.terms["group"].every
    assert every > 2
    np.testing.assert_allclose(
        thinned.predict_draws(X)[:, ::every], whole.predict_draws(X)[:, ::every]
    )
    same_draws(thinned, whole, X.assign(who=0))


def test_repeated_measures_are_pointed_out():
    table = X[["week"]].assign(age=np.arange(N) // 8 * 1.5)
    assert "set groups=" in str(estimator().fit(table, shifted("regressor")).summary())
    assert "groups=" not in str(fitted().summary())
    with pytest.warns(DataWarning, match="'subject' looks like an ID.*groups="):
        estimator().fit(table.assign(subject=SUBJECT), shifted("regressor"))


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"groups": "week"}, X, "'week' is both target and groups"),
        ({"groups": "who"}, X.assign(who=1), "'who' has only one group"),
        ({"groups": "dose"}, X, "'dose' is missing in rows"),
        ({"errors": "student", "rounded_to": 1}, X, "rounded_to does not work with"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(settings, table, message):
    with pytest.raises(ValueError, match=message):
        estimator(**settings).fit(table, outcome("regressor"))


@pytest.mark.filterwarnings("ignore:The response .* is skewed")  # which it is
def test_every_result_follows_the_chosen_errors():
    X = covariates()
    y, weight = outcome("regressor") * np.exp(X.week / 3), 1 + np.arange(N) % 2
    model = estimator(variance="smooth", errors="student", n_warmup=100).fit(X, y, weight)
    copies = np.repeat(np.arange(N), weight)
    assert_waic_is_of(model, model.log_likelihood(X.iloc[copies], y.iloc[copies]), sd_of_y=y.std())
    values, centre = np.linspace(-900, 900, 36_001), model.predict(X[:1])[0]
    density = np.exp(model.log_likelihood(X.iloc[[0] * len(values)], centre + values)).mean((0, 1))
    ends = model.predict_interval(X[:1], 0.8, noise=True)[0]
    np.testing.assert_allclose(
        np.interp(ends, centre + values + 0.025, np.cumsum(density) * 0.05), [0.1, 0.9], atol=2e-3
    )
    widths = np.diff(model.predict_interval(X[:8], noise=True))[:, 0]
    assert widths[-1] > 3 * widths[0]
    assert "df" in model.to_arviz().posterior


@pytest.mark.slow
@pytest.mark.parametrize("placed", [{"shard_rows": True}, {}])
def test_all_the_options_together_run_on_devices(placed, monkeypatch):
    monkeypatch.setattr(placement, "Gpu", at_a_cpus_rates("gpu"))
    settings = {
        "groups": "who",
        "variance": "smooth",
        "treatment": "smokes",
        "prior": Prior(sparse=True),
        "kappa": [0.9, 1],
    }
    settings |= {"n_warmup": 0, "n_draws": 3} | ({} if placed else {"errors": "student"})
    spread, alone = (
        estimator(**settings, **where).fit(X, shifted("regressor"))
        for where in ({"devices": jax.devices()[:2], **placed}, {})
    )
    np.testing.assert_allclose(spread.predict_draws(X), alone.predict_draws(X), atol=2e-3)


@pytest.mark.slow
def test_the_populations_curve_is_covered_and_mixes():
    rng, subject, found = np.random.default_rng(0), np.repeat(np.arange(50), 20), []
    for _ in range(3):
        table = pd.DataFrame({"a": rng.normal(size=50)[subject], "t": np.arange(1000) % 20})
        truth = np.sin(table.t / 4) + table.a
        y = truth + rng.normal(size=50)[subject] + rng.normal(0, 0.5, 1000)
        draws = (
            TSBARTRegressor("t", groups="who", random_state=0)
            .fit(table.assign(who=subject), y)
            .predict_draws(table)
        )
        scores = (draws.mean((0, 1)) - truth) / draws.std((0, 1))
        found.append(
            [
                np.mean(np.abs(scores) < stats.norm.ppf(0.975)),
                np.median(mixing(draws[..., ::7]).ess),
            ]
        )
    # Without groups the bands cover 0.3, and plain Gibbs gives 50 effective draws.
    assert (np.mean(found, axis=0) > [0.85, 300]).all()


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
def test_the_sparsity_prior_finds_five_useful_columns_among_a_hundred(smooth):
    """Two of them interact. No additive function comes within 1.3 of this truth."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((2000, 100))).add_prefix("x").assign(t=np.arange(2000) % 8)
    mean = (
        10 * np.sin(np.pi * X.x0 * X.x1) + 20 * (X.x2 - 0.5) ** 2 + 10 * X.x3 * X.t / 7 + 5 * X.x4
    )
    model = TSBARTRegressor("t", prior=Prior(sparse=True, smooth=smooth), random_state=0)
    model.fit(X[:1000], mean[:1000] + rng.normal(0, 3, 1000))
    heights = model.importance(X[1000:1200]).mean.mean(1)[:100]
    assert heights[:5].min() > heights[5:].max()
    if not smooth:  # which takes up the columns' own effects, so that they need fewer splits
        assert model.feature_importances_[:5].sum() > 0.8
    assert np.std(model.predict(X[1000:]) - mean[1000:]) < 1.3


@pytest.mark.slow
def test_the_sparsity_prior_can_be_sampled():
    model = fitted(prior=Prior(sparse=True))
    assert np.isfinite(model.sample_prior(covariates()[:3], 5)).all()
