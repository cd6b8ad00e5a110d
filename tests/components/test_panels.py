"""Groups that fan out, nest, cross and respond differently, and events that recur."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from benchmarks import panels
from tests.reference import Z
from tests.tables import QUICK, same_draws
from tsbart_jax import DataWarning, TSBARTRegressor, TSBARTSurvival, load
from tsbart_jax._components.groups.frailty import average_rate

LONGER = QUICK | {"n_trees": 50, "n_warmup": 300, "n_draws": 300}


@pytest.mark.parametrize("sd", [0, 0.3, 1.5, 5])
def test_the_mean_rate_over_groups_is_its_integral(sd):
    def weighted(z):
        return -special.log_ndtr(1.5 - sd * z) * stats.norm.pdf(z)

    found = average_rate(np.full((1, 1, 1), -1.5), np.full((1, 1, 1), sd))
    assert found.item() == pytest.approx(integrate.quad(weighted, -10, 10)[0], rel=1e-4)


@pytest.mark.slow
def test_subjects_who_fan_out():
    X, who = panels.panel(80, 10, rng := np.random.default_rng(0))
    slopes = 0.5 * rng.normal(size=80)
    model = TSBARTRegressor("t", groups="id", **LONGER)
    model.fit(X, slopes[who] * X.t + 0.3 * rng.normal(size=800))
    widths = np.diff(model.predict_interval(X[:10].drop(columns="id"), noise=True))[:, 0]
    wanted = 2 * 1.96 * np.hypot(slopes.std() * np.arange(10), 0.3)
    np.testing.assert_allclose(widths, wanted, rtol=Z / np.sqrt(2 * 80))
    assert "sd between groups" in str(model.summary())


@pytest.mark.slow
@pytest.mark.parametrize("crossed", [False, True])
def test_each_of_several_columns_can_be_left_out(crossed, tmp_path):
    X, who = panels.panel(100, 6, rng := np.random.default_rng(0))
    X["site"] = rng.integers(0, 20, len(X)) if crossed else who // 5
    of_subject, of_site = rng.normal(size=100)[who], 2 * rng.normal(size=20)[X.site]
    model = TSBARTRegressor("t", groups=["site", "id"], **LONGER)
    model.fit(X, of_subject + of_site + 0.3 * rng.normal(size=len(X)))
    both, site, neither = (model.predict(X.drop(columns=c)) for c in ([], ["id"], ["id", "site"]))
    assert np.corrcoef(both - site, of_subject)[0, 1] > 0.8
    assert np.corrcoef(site - neither, of_site)[0, 1] > 0.9
    model.save(tmp_path / "model")
    same_draws(load(tmp_path / "model").sample_more(2), model.sample_more(2), X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # no one is treated at the start
@pytest.mark.parametrize(("design", "error"), [("sites", 0.25), ("staggered", 0.12)])
def test_effects_within_groups(design, error):
    """`error` is the standard error of one data set's average effect."""
    found = pd.DataFrame(panels.effects(design, number) for number in range(100, 104)).mean()
    assert abs(found.bias) < Z * error / 2
    assert found.coverage > 0.8


@pytest.mark.slow
def test_events_that_recur():
    rng, rows = np.random.default_rng(0), []
    for who, rate in enumerate(rng.gamma(2, 0.15, 300)):
        ends = np.r_[np.sort(rng.uniform(0, 10, rng.poisson(10 * rate))), 10]
        rows += [(who, who % 2, *spell) for spell in zip(np.r_[0, ends[:-1]], ends, strict=True)]
    spells = pd.DataFrame(rows, columns=["id", "a", "start", "stop"]).eval("event = stop < 10")
    model, new = TSBARTSurvival(groups="id", **LONGER), pd.DataFrame({"a": [0, 1]})
    model.fit(spells[["id", "a"]], spells[["stop", "event"]], entry=spells.start, subject=spells.id)
    totals = spells.groupby("id").event.sum()
    assert abs(model.predict_event_count(new, [10]).mean.mean() - totals.mean()) < Z * totals.sem()
    with pytest.warns(DataWarning, match="hazard of a first event"):
        model.predict_rate(new)
