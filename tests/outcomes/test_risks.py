"""Risks from each row's own start, against survival curves; and calibration, against the truth."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

#
from tests.reference import Z
from tests.tables import N, covariates, estimator, outcome
from tsbart_jax._outcomes.survival.risks.calibration import risks_and_events
from tsbart_jax._posterior.bands import Support
from tsbart_jax._reports.calibration import Pairs, smooth_curve

X = covariates()
ROWS, STARTS = X[:3], np.array([0, 1.5, 2])


def test_a_risk_is_the_fall_of_survival_from_the_rows_own_start(survival):
    found = survival.predict_risk(ROWS, [1, 2.25], given=STARTS, level=0.8)
    for row, start in enumerate(STARTS):
        curves = survival.curve_draws(ROWS[row:][:1], [max(start, 1e-12), start + 1, start + 2.25])
        risk = (1 - curves[..., 1:] / curves[..., :1]).reshape(-1, 2)
        np.testing.assert_allclose(found.mean[row], risk.mean(0), atol=1e-9)
        np.testing.assert_allclose(found.lower[row], np.quantile(risk, 0.1, axis=0), atol=1e-9)
    np.testing.assert_allclose(
        survival.predict_risk(ROWS, 3).mean, 1 - survival.predict_survival(ROWS, [3]).mean
    )


def test_quantiles_and_restricted_means_count_from_given(survival):
    waits = survival.predict_quantile(ROWS, [0.1], given=STARTS).median[:, 0]
    means = survival.predict_rmst(ROWS, [5], given=STARTS).mean[:, 0]
    for row, start in enumerate(STARTS):
        one, times = ROWS[row:][:1], np.arange(start + 0.25, 5, 0.5)
        end = start + waits[row]  # in discrete time, the first end point with that much risk
        curves = survival.curve_draws(one, np.maximum([start, end - 1, end], 1e-12)).reshape(-1, 3)
        before, by_then = (curves[:, 1:] <= 0.9 * curves[:, :1]).mean(0)
        assert before <= 0.5 <= by_then
        curve = survival.predict_survival(one, times, given=start).mean[0]
        assert means[row] == pytest.approx(curve.sum() / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": -1}, "lengths of time"),
        ({"horizon": np.nan}, "horizon"),
        ({"horizon": 5, "given": STARTS}, "ends after the last period"),
        ({"horizon": 1, "given": [1, 2]}, "given"),
        ({"horizon": 1, "cause": "relapse"}, "cause"),
    ],
)
def test_a_risk_that_cannot_be_given_is_refused(survival, arguments, message):
    with pytest.raises(ValueError, match=message):
        survival.predict_risk(ROWS, **arguments)


@pytest.mark.slow
def test_the_risks_of_competing_causes_sum_to_that_of_any():
    y = outcome("survival").assign(event=np.arange(N) % 3)
    model = estimator("survival", causes=[1, 2]).fit(X, y)
    risks = [model.predict_risk(ROWS, 2, given=STARTS, cause=cause).mean for cause in (1, 2, None)]
    np.testing.assert_allclose(risks[0] + risks[1], risks[2])
    np.testing.assert_allclose(
        risks[0][1], model.predict_incidence(ROWS, 1, [3.5], given=1.5).mean[1]
    )
    pairs = [
        risks_and_events(model._posterior().about(cause=k), X, y, 3, None, None) for k in (1, 2)
    ]
    whole = risks_and_events(model._posterior(), X, y, 3, None, None)
    np.testing.assert_array_equal(pairs[0].observed + pairs[1].observed, whole.observed)


def test_the_weights_for_censoring_give_kaplan_and_meiers_risk(survival):
    from sksurv.nonparametric import kaplan_meier_estimator

    y, entry = outcome("survival"), np.arange(N) % 2 / 2
    pairs = risks_and_events(survival._posterior(), X, y, 3.25, entry, None)
    times, curve = kaplan_meier_estimator(y.event, y.time - entry)
    expected = 1 - curve[times <= 3.25][-1]
    assert np.average(pairs.observed, weights=pairs.weight) == pytest.approx(expected)
    known = y.event | (y.time - entry > 3.25)
    np.testing.assert_allclose(
        pairs.predicted, survival.predict_risk(X, 3.25, given=entry).mean[known, 0]
    )


@pytest.mark.parametrize("support", [Support.REAL, Support.POSITIVE, Support.CHANCE])
def test_the_smooth_curve_covers_a_miscalibrated_truth(support):
    rng, n_rows, n_sets = np.random.default_rng(0), 1000, 200
    points, covered = support.from_line(np.array([0.7])), []
    for _ in range(n_sets):
        line = rng.normal(size=n_rows)
        mean = support.from_line(0.3 + 0.5 * line)
        draw = {Support.REAL: rng.normal, Support.POSITIVE: rng.poisson}.get(support)
        observed = draw(mean) if draw else rng.random(n_rows) < mean
        ones = np.ones(n_rows)
        pairs = Pairs(
            support.from_line(line), 1.0 * observed, ones, np.arange(n_rows), ones, "y", support
        )
        _, lower, upper = smooth_curve(pairs, points)[:, 0]
        covered.append(lower < support.from_line(np.array(0.65)) < upper)
    assert np.mean(covered) == pytest.approx(0.95, abs=Z * np.sqrt(0.95 * 0.05 / n_sets))


def test_every_estimator_plots_its_calibration(model, kind):
    y, more = outcome(kind), {"horizon": 3} if kind == "survival" else {}
    ax = model.plot_calibration(X, y, **more)
    assert ax.get_xlabel().startswith("predicted")
    if kind != "survival":  # six groups of 20 rows, whose means average to that of all
        observed = y if kind == "regressor" else y == "yes"
        assert ax.lines[1].get_ydata().mean() == pytest.approx(observed.mean())
    with pytest.raises(ValueError, match="at least 20 rows"):
        model.plot_calibration(X[:10], y[:10], **more)
    plt.close("all")
