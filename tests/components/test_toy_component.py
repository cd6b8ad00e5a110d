"""A new component is new code alone. This whole one is a straight line in a column of its own."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pytest

from tests.reference import Z
from tests.tables import QUICK, covariates, outcome, same_draws
from tsbart_jax import Prior, TSBARTRegressor, load
from tsbart_jax._data.roles import Role
from tsbart_jax._data.table import NUMBER
from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._outcomes.continuous.outcome import Continuous, ContinuousSettings
from tsbart_jax._planning.component import Component
from tsbart_jax._planning.term import Term, joined
from tsbart_jax._posterior.diagnostics import Trace
from tsbart_jax._posterior.surface import Varying
from tsbart_jax._stored import stored


@stored("toy column", "position")
@dataclass(frozen=True)
class RealNumbers(Role):
    title, as_labels = "line", False
    position: int

    def encode(self, column):
        return column.complete("The line's column", NUMBER)


class SlopeSampler(Sampler):
    x: Any

    def init(self):
        return jnp.float32(0)

    def value(self, slope):
        return slope * self.x

    def update(self, streams, slope, given):
        precision = 1e-2 + (given.weight * self.x**2).sum() / given.sigma**2
        gradient = (given.residual * self.x).sum() / given.sigma**2 - 1e-2 * slope
        step = gradient / precision + next(streams).normal(()) / jnp.sqrt(precision)
        return slope + step, given.residual - given.weight * step * self.x, {}

    def record(self, slope):
        return {"slope": slope}

    report = record


@dataclass(frozen=True)
class Slopes(Varying):
    draws: np.ndarray

    def fill(self, design, out):
        out[:, 0] = design.marks["line"][:, None] * self.draws


@stored("toy slope")
@dataclass(frozen=True)
class SlopeTerm(Term):
    def sampler(self, site):
        return SlopeSampler(site.shard.marks["line"])

    def predictor(self, chains, n_draws):
        return Slopes(lambda t: np.ones((len(t), 1)), 1, joined(chains, "slope"))


@dataclass(kw_only=True, eq=False, repr=False)
class LineSettings(ContinuousSettings):
    line: Any = None


class Line(Component):
    shown = ("line",)

    def columns(self, settings, table):
        return {"line": settings.line}

    def learn(self, settings, schema, training):
        return {"line": RealNumbers(training.positions["line"])}

    def terms(self, settings, plan, earlier):
        return {"line": SlopeTerm()}

    def traces(self, fit):
        return {"line_slope": Trace("slope", shown=True, has_units=True)}

    def summarise(self, fit, posterior, out):
        out.data["slope"] = f"{fit.trace()['slope'].mean():.2f}"


@stored("toy outcome with a line", "scale noise_basis mean_precision shape_basis")
@dataclass(frozen=True)
class WithLine(Continuous):
    estimator, settings_class = "ToyLine", LineSettings
    components = (*Continuous.components, Line())


@dataclass(eq=False, repr=False)
class ToyLine(TSBARTRegressor, LineSettings):
    _outcome = WithLine


def test_it_fits_predicts_reports_saves_and_continues(tmp_path):
    X = covariates().assign(salt=np.random.default_rng(2).normal(size=120))
    y, idle = outcome("regressor") - 5 * X.salt, Prior(tau0=1e-6, learn_eta=False)
    model, longer = (
        ToyLine("week", line="salt", prior=idle, **QUICK | {"n_draws": n}).fit(X, y)
        for n in (30, 40)
    )
    slope = model.trace_["slope"]
    assert abs(slope.mean() + 5) < Z * slope.std() < 2
    effect = model.predict_draws(X[:1].assign(salt=0.25)) - model.predict_draws(
        X[:1].assign(salt=0)
    )
    np.testing.assert_allclose(effect[..., 0], slope / 4, rtol=1e-6)
    np.testing.assert_allclose(
        model.trace_["log_likelihood"], model.log_likelihood(X, y).sum(-1), rtol=1e-5
    )
    assert model.feature_importances_[-1] == 0
    assert model.importance(X).mean[:, 0].argmax() == list(X).index("salt")
    assert f"slope {slope.mean():.2f}" in " ".join(str(model.summary()).split())
    with pytest.raises(ValueError, match="both target and line"):
        ToyLine("week", line="week").fit(X, y)
    model.save(tmp_path / "model")
    same_draws(load(tmp_path / "model"), model, X)
    same_draws(load(tmp_path / "model").sample_more(10), longer, X)
