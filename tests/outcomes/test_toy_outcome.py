"""A new outcome is new code alone. This is a whole one: a positive, log-normal response."""

from dataclasses import dataclass
from typing import ClassVar

import matplotlib.pyplot as plt
import numpy as np

from tests.reference import Z
from tests.tables import QUICK, covariates, same_draws
from tsbart_jax import load
from tsbart_jax._components.baseline.component import normal_baseline
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.table import read_response
from tsbart_jax._estimators.base import Estimator
from tsbart_jax._model.prior import Prior
from tsbart_jax._outcomes.continuous.arranging import gaussian_shards
from tsbart_jax._outcomes.standard import Standard, StandardSettings
from tsbart_jax._planning.outcome import Arranged, Reading
from tsbart_jax._planning.settings import TargetedSettings
from tsbart_jax._planning.targeted import blank_columns, read_rows
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.diagnostics import Trace, Widens
from tsbart_jax._posterior.links import Link
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._stored import stored


class Log(Link):
    def mean(self, values):
        return np.exp(values)

    def marginal(self, values, variance):
        return values + variance / 2


@dataclass(eq=False, repr=False)
class PositiveSettings(TargetedSettings, StandardSettings):
    pass


@stored("toy positive outcome", "name")
@dataclass(frozen=True)
class Positive(Standard):
    estimator, settings_class, link = "ToyPositive", PositiveSettings, Log()
    traced: ClassVar = {"sigma": Trace("sigma", shown=True, spread=Widens.NOISE)}
    name: str

    @classmethod
    def read(cls, settings, data):
        column = read_response(data.table, data.y).take(data.kept)
        rows = read_rows(settings, data, logs := np.log(column.values))
        terms, offset = normal_baseline(settings, rows, logs)
        problem = Arranged(gaussian_shards(rows, logs - offset, Prior(), 1.0), terms)
        return Reading(rows, cls(column.name), [problem], "log-normal", Findings())

    @classmethod
    def blank(cls, settings, table):
        return *blank_columns(settings, table), cls("y")

    def posterior(self, sampled):
        return Posterior.of(sampled, self.link, f"median {self.name}")


@dataclass(eq=False, repr=False)
class ToyPositive(Estimator, PositiveSettings):
    _outcome = Positive

    def predict_curves(self, X):
        return self._posterior().curves(X, None, Band())


def test_it_fits_predicts_plots_saves_and_continues(tmp_path):
    X = covariates().assign(who=lambda table: table.index // 6)
    noise = np.random.default_rng(0).normal(0, 0.1, len(X))
    y = (np.exp(X.week / 8 + noise) * np.where(X.smokes, 2, 1)).rename("cost")
    model, longer = (
        ToyPositive("week", **QUICK | {"n_draws": n}, treatment="smokes", groups="who").fit(X, y)
        for n in (30, 40)
    )
    log_ratio = np.log(model.effect_draws(X, "ratio")).mean(-1)
    assert abs(log_ratio.mean() - np.log(2)) < Z * log_ratio.std() < 0.3
    latent = model.predict_draws(X, latent=True)
    np.testing.assert_allclose(model.predict_draws(X), np.exp(latent))
    new = X[:2].drop(columns="who")
    assert model.predict_curves(new).plot().get_ylabel() == "median cost"
    assert model.partial_dependence(X, "age").plot().get_ylabel() == "median cost"
    plt.close("all")
    assert "average effect" in str(model.summary())
    assert model.trace_["sigma"].shape == (2, 30)
    model.save(tmp_path / "model")
    same_draws(load(tmp_path / "model"), model, X)
    same_draws(load(tmp_path / "model").sample_more(10), longer, X)
