"""Each period's rate against the truth. Survival hides an error in a late period."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from tests import reference
from tests.tables import estimator
from tsbart_jax import DataWarning
from tsbart_jax._components.groups.frailty import average_over_frailty
from tsbart_jax._data.table import Table
from tsbart_jax._fitting.run import plan_one
from tsbart_jax._outcomes.probit.event_totals import EventTotals
from tsbart_jax._planning.outcome import settings_of

N = 3000
LAWS = {
    "exponential": stats.expon(),
    "rising Weibull": stats.weibull_min(2),
    "falling Weibull": stats.weibull_min(0.7),
    "log-normal": stats.lognorm(1),
}
GRIDS = {"default": None, "given": [0.1, 0.2, 0.5, 1, 1.5, 4]}
X = pd.DataFrame({"x": np.arange(N) % 2})


def check_rates(law, censored, grid, **settings):
    rng, law = np.random.default_rng(0), LAWS[law]
    time, limit = law.rvs(N, rng), rng.exponential(2, N) if censored else np.inf
    model = estimator("survival", grid=GRIDS[grid], n_warmup=200, n_draws=200, **settings)
    model.fit(X, np.c_[np.minimum(time, limit), time < limit])
    edges = np.r_[0, model.grid_]
    rates = -special.log_ndtr(-model.predict_draws(X[:2], latent=True)).mean((0, 1, 2))

    def over_periods(function):
        return np.array(
            [
                integrate.quad(lambda t: function(t) * np.exp(-censored * t / 2), *ends)[0]
                for ends in itertools.pairwise(edges)
            ]
        )

    # The constant rate that fits a period best is its expected events over its expected exposure.
    events, exposure = N * over_periods(law.pdf), N * over_periods(law.sf)
    scores = np.log(rates / np.diff(edges) * exposure / events) * np.sqrt(events)
    assert np.abs(scores[events > 5]).max() < reference.Z


@pytest.mark.parametrize(
    ("law", "censored", "grid"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case[1:] != (False, "default")))
        for case in itertools.product(LAWS, [False, True], GRIDS)
    ],
)
def test_every_periods_rate_is_within_its_poisson_error(law, censored, grid):
    check_rates(law, censored, grid)


@pytest.mark.slow
def test_so_it_is_under_a_fixed_baseline():
    check_rates("exponential", False, "default", baseline="mean")


@pytest.mark.parametrize("rates", [False, True])
def test_the_starts_derivatives_are_the_likelihoods(rates):
    counts, probit = EventTotals(np.full(4, 9.0), np.full(4, 7.0), rates), np.linspace(-4, 3, 4)

    def exact(z):
        of_event = np.log(-special.log_ndtr(-z)) if rates else special.log_ndtr(z)
        return 7 * of_event + 2 * special.log_ndtr(-z)

    below, at, above = (exact(probit + step) for step in (-1e-3, 0, 1e-3))
    expected = (above - below) / 2e-3, (2 * at - above - below) / 1e-6
    np.testing.assert_allclose(counts.slope_and_curvature(probit), expected, rtol=1e-4)


@pytest.mark.parametrize("delayed", [False, True])
def test_a_weight_is_that_many_rows_under_latents(delayed):
    rng = np.random.default_rng(0)
    time, weight = rng.exponential(1, 60), rng.integers(1, 60, 60)
    y, entry = np.c_[np.minimum(time, 1.7), time < 1.7], np.minimum(time, 1.7) * rng.random(60)

    def counts(rows, weight):
        settings = settings_of(estimator("survival", sampler="latent", grid=[1, 2]))
        more = {"entry": entry[rows]} if delayed else {}
        job = plan_one(settings, "test", Table(X.loc[rows]), y[rows], weight, **more).job
        likelihood = job.problems[0].shards[0].likelihood
        return np.array([likelihood.trials, likelihood.events])

    weighted = counts(np.arange(60), weight)
    np.testing.assert_array_equal(
        weighted, counts(rng.permutation(np.arange(60).repeat(weight)), None)
    )
    assert not (weighted % 1).any()


@pytest.mark.slow
def test_a_case_control_sample_keeps_the_events_of_every_cause():
    rng = np.random.default_rng(0)
    cause = rng.choice(3, 400_000, p=[0.97, 0.01, 0.02])
    cause = cause[(cause > 0) | (rng.random(len(cause)) < 0.02)]
    time, table = rng.integers(1, 3, len(cause)), pd.DataFrame({"x": np.arange(len(cause)) % 2})
    model = estimator("survival", causes=[1, 2], n_warmup=200)
    model.fit(table, np.c_[time, cause], entry=time - 1)
    first, second, either = (
        model.predict_hazard(table[:2], control_fraction=0.02, cause=which).mean
        for which in (1, 2, None)
    )
    np.testing.assert_allclose(first + second, either)
    error = np.sqrt(1 / np.bincount(cause)[:2]).sum()
    np.testing.assert_allclose(
        [first.mean(), second.mean()], [0.01, 0.02], rtol=reference.Z * error
    )


@pytest.mark.parametrize("sd", [0, 0.05, 0.5, 1.5, 4, 30, 1000])
@pytest.mark.parametrize("level", [-5, -2, 0])
def test_the_average_over_frailties_holds_for_any_sd(sd, level):
    probits, spread = level + np.sin(np.arange(28.0)), np.linspace(1, 1.5, 28)
    u = np.linspace(-12, 12, 40_001) if sd < 10 else np.sinh(np.linspace(-9, 9, 40_001)) / 300
    shifted = (probits + sd * u[:, None]) / spread
    alive = stats.norm.pdf(u)[:, None] * np.cumprod(
        np.c_[np.ones(len(u)), special.ndtr(-shifted)[:, :-1]], axis=1
    )
    fails, at_risk = (np.trapezoid(a, u, axis=0) for a in (alive * special.ndtr(shifted), alive))
    found = average_over_frailty(probits[None, :, None], np.array([1.0 * sd]), spread[:, None])
    np.testing.assert_allclose(special.ndtr(found.ravel()), fails / at_risk, rtol=1e-4)


def test_a_number_of_periods_that_the_times_cannot_give_is_named():
    y = np.c_[np.arange(N) % 6 + 1, np.arange(N) % 4 > 0]
    with pytest.warns(DataWarning, match="grid=20 gives 6 periods"):
        plan_one(settings_of(estimator("survival", grid=20)), "test", Table(X), y, None)
