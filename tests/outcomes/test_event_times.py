"""Rates, quantiles and effects on one cause, each against the curves that they follow from."""

import functools

import numpy as np
import pandas as pd
import pytest

from tests.reports.test_contrasts import NOT, SMOKING, X, assert_summarises
from tests.tables import N, estimator
from tsbart_jax._data.table import Table

ENDS = np.array([0.25, 1, 1.5, 3])


@functools.cache
def competing(days=False):
    rng = np.random.default_rng(0)
    time = rng.exponential(np.where(X.smokes, 1, 3))
    cause = np.where(time < 3, rng.choice(["heart", "lung"], N), "alive")
    time, ends = (pd.to_timedelta(100 * t, "D") if days else t for t in (time.clip(0, 3), ENDS))
    model = estimator("survival", grid=ends, causes=["heart", "lung"])
    return model.fit(X, pd.DataFrame({"time": time, "cause": cause}))


def test_a_rate_is_the_slope_of_the_cumulative_hazard():
    model, times = competing(), np.array([0, 0.2, 0.7, 2.9])
    rates = np.log(model.curve_draws(X, times) / model.curve_draws(X, times + 0.01)) / 0.01
    assert_summarises(model.predict_rate(X, times), rates)
    by_cause = [model.predict_rate(X, times, cause=cause).mean for cause in model.causes]
    np.testing.assert_allclose(sum(by_cause), rates.mean((0, 1)))


def test_the_table_of_unequal_periods_has_their_starts_and_rates(survival):
    table = competing().predict_hazard(X[:1], cause="lung").to_frame()
    assert list(table) == ["row", "time", "mean", "lower", "upper", "start", "rate"]
    np.testing.assert_allclose(table.start, [0, *ENDS[:-1]])
    np.testing.assert_allclose(table.rate, competing().predict_rate(X[:1], cause="lung").mean[0])
    assert "rate" not in survival.predict_hazard(X[:1]).to_frame()


def test_a_quantile_is_where_survival_crosses_it():
    model, fine = competing(), np.linspace(0, 3, 3001)
    found = model.predict_quantile(X[:9], [0.2, 0.5, 0.999], level=0.8)
    draws = model.curve_draws(X[:9], fine)
    crossings = np.stack([(draws > 1 - q).sum(-1) / 1000 for q in found.grid], -1)
    low, high = (
        np.quantile(crossings, [0.5, 0.1, 0.9], axis=(0, 1), method=side)
        for side in ("lower", "higher")
    )
    times, known = np.array([found.mean, found.lower, found.upper]), high <= 3
    assert ((low - 1e-3 <= times) & (times <= high))[known].all()
    assert np.isinf(times[low > 3]).all()
    assert known.any()
    assert np.isinf(found.mean[:, 2]).all()


def test_in_discrete_time_a_quantile_is_an_end_point(survival):
    found = survival.predict_quantile(X, 0.3).mean[:, 0]
    first = (survival.curve_draws(X) > 0.7).sum(-1).reshape(-1, N) + 1.0
    low, high = (np.quantile(first, 0.5, 0, method=side) for side in ("lower", "higher"))
    assert np.isin(found, [*survival.grid_, np.inf]).all()
    assert ((low <= found) & (np.minimum(found, 7) <= high)).all()
    with pytest.raises(ValueError, match="q must hold shares between 0 and 1"):
        survival.predict_quantile(X, 50)


def test_durations_give_durations_and_rates_per_day():
    model, plain = competing(days=True), competing()
    found = model.predict_quantile(X[:3], [0.1, 0.999])
    assert np.isnat(found.mean[:, 1]).all()
    wanted = 100 * plain.predict_quantile(X[:3], 0.1).mean[:, 0]
    np.testing.assert_allclose(found.mean[:, 0] / np.timedelta64(1, "D"), wanted, rtol=1e-3)
    np.testing.assert_allclose(model.predict_rate(X).mean, plain.predict_rate(X).mean / 100, 1e-3)
    assert found.plot().get_ylabel() == "time (days)"
    assert len(found.to_frame()) == 6


def test_a_contrast_in_one_cause():
    model = competing()
    ours, theirs = (model.curve_draws(rows, cause="lung") for rows in (SMOKING, NOT))
    assert_summarises(model.predict_incidence(SMOKING, "lung"), ours)
    assert_summarises(model.contrast(SMOKING, NOT, cause="lung"), ours - theirs)
    rates = model._posterior().rates()
    ratio = model.contrast(SMOKING[:1], NOT[:1], scale="hazard_ratio", cause="lung")
    posterior = model._posterior()
    design = posterior.schema.design(Table(pd.concat([SMOKING[:1], NOT[:1]])))
    lung = rates(posterior.surface.coefficients(design))[1]
    np.testing.assert_allclose(ratio.mean[0], (lung[0] / lung[1]).mean(-1))
    with pytest.raises(ValueError, match="takes no cause"):
        model.contrast(SMOKING, NOT, scale="rmst", cause="lung")
