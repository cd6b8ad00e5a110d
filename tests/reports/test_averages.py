"""What an average over rows is of, and the units of survival's likelihood."""

import numpy as np
import pandas as pd
import pytest

from tests.outcomes.test_hazards import X, fit_to, outcomes
from tests.reference import Z
from tests.storage.test_files import FILES
from tests.storage.test_release030 import X as OLD_X
from tests.tables import N, estimator
from tsbart_jax import load
from tsbart_jax._data.table import Table

SMOKERS, OTHERS = X.assign(smokes=True), X.assign(smokes=False)


def test_the_two_hazard_ratios_of_an_average():
    model = fit_to("continuous")
    rates = [-np.log1p(-model.predict_draws(table)) for table in (SMOKERS, OTHERS)]
    arms = [np.diff(-np.log(np.exp(-r.cumsum(-1)).mean(2)), prepend=0) for r in rates]
    marginal = model.contrast(SMOKERS, OTHERS, scale="marginal_hazard_ratio", average=True)
    np.testing.assert_allclose(marginal.mean[0], (arms[0] / arms[1]).mean((0, 1)))
    np.testing.assert_allclose(marginal.median[0], np.median(arms[0] / arms[1], (0, 1)))
    of_rows = model.contrast(SMOKERS, OTHERS, scale="hazard_ratio", average=True)
    np.testing.assert_allclose(of_rows.mean[0], (rates[0].mean(2) / rates[1].mean(2)).mean((0, 1)))
    assert "marginal" in marginal.plot().get_ylabel()
    assert "all rows" in " ".join(of_rows.plot().get_ylabel().split())


def test_a_ratio_is_drawn_by_its_median(classifier):
    ratio = classifier.contrast(SMOKERS[:1], OTHERS[:1], scale="odds_ratio")
    ours, theirs = (classifier.curve_draws(table[:1]) for table in (SMOKERS, OTHERS))
    odds_ratios = ours / (1 - ours) * (1 - theirs) / theirs
    np.testing.assert_allclose(ratio.median, np.median(odds_ratios, (0, 1)))
    np.testing.assert_allclose(ratio.plot().lines[1].get_ydata(), ratio.median[0])
    np.testing.assert_array_equal(ratio.to_frame(median=True)["median"], ratio.median[0])
    assert "median" not in ratio.to_frame()


def test_a_populations_band_adds_the_variance_between_rows(regressor):
    """One standard deviation each way holds 68% of a normal distribution."""
    reference = X[:1]
    draws = regressor.curve_draws(X) - regressor.curve_draws(reference)
    expected = np.sqrt(draws.mean(2).var((0, 1)) + draws.var(2).mean((0, 1)) / (N + 1))
    found = regressor.contrast(X, reference, level=0.6827, average=True, population=True)
    error = 1 / np.sqrt(draws[..., 0, 0].size)  # of the log of such a width
    assert np.abs(np.log((found.upper - found.lower) / 2 / expected)).max() < Z * error
    few = [
        regressor.partial_dependence(X[:4], "smokes", population=population)
        for population in (False, True)
    ]
    assert np.mean(few[1].upper - few[1].lower) > np.mean(few[0].upper - few[0].lower)
    with pytest.raises(ValueError, match="average"):
        regressor.contrast(X, reference, population=True)


@pytest.mark.parametrize("clock", ["continuous", "discrete"])
def test_a_density_per_unit_of_time(clock):
    model, y = fit_to(clock), outcomes(clock)
    width = np.diff(np.r_[model._fit.outcome.periods.origin, model.grid_])[
        np.searchsorted(model.grid_, y.time)
    ]
    per_time = model.log_likelihood(X, y, per="time")
    shift = y.event.to_numpy() * np.log(width) * (clock == "continuous")
    np.testing.assert_allclose(per_time, model.log_likelihood(X, y) - shift)
    np.testing.assert_array_equal(model.to_arviz(X, y).log_likelihood["y"], per_time)


def test_concordance_within_the_risk_sets():
    model, y = fit_to("continuous"), outcomes("continuous")
    time, entry = y.time.to_numpy(), y.time.to_numpy() * np.random.default_rng(0).random(N)
    risk = model.predict(X)
    pairs = y.event.to_numpy()[:, None] & (entry < time[:, None]) & (time[:, None] < time)
    expected = (np.sign(risk[:, None] - risk)[pairs].mean() + 1) / 2
    assert model.score(X, y, entry=entry) == pytest.approx(expected)


def relapses_and_deaths():
    rng, rows = np.random.default_rng(0), []
    for who in range(60):
        start, cause = 0.0, 1
        while cause == 1:
            stop = min(start + rng.exponential(2), 6)
            cause = 0 if stop == 6 else rng.choice([1, 1, 2])
            rows.append((who, start, stop, cause))
            start = stop
    return pd.DataFrame(rows, columns=["who", "start", "stop", "cause"])


def test_relapses_are_counted_only_until_death():
    spells = relapses_and_deaths()
    table = X.iloc[spells.who].reset_index(drop=True)
    model = estimator("survival", grid=[2, 4, 6], causes=[1, 2])
    model.fit(table, spells[["stop", "cause"]], entry=spells.start, subject=spells.who)
    posterior, design = model._posterior(), model._fit.schema.design(Table(X[:3]))
    relapse, death = map(
        posterior.by_chain, posterior.rates()(posterior.surface.coefficients(design))
    )
    alive_for = np.exp(death - death.cumsum(-1)) * -np.expm1(-death) / death
    for cause, expected in {
        1: relapse * alive_for,
        2: death * alive_for,
        None: relapse + death,
    }.items():
        found = model.predict_event_count(X[:3], cause=cause).mean
        np.testing.assert_allclose(found, expected.cumsum(-1).mean((0, 1)))


def test_an_older_file_cannot_tell_which_causes_end_follow_up():
    model = load(FILES / "r030-relapses.tsbart")
    assert model.predict_event_count(OLD_X[:1]).mean.min() > 0
    with pytest.raises(ValueError, match="did not record which causes end"):
        model.predict_event_count(OLD_X[:1], cause=1)
