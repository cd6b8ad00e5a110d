"""A new term is new code alone: no edit to the sweep, the runner or the format."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from tests.reference import Z
from tests.tables import covariates, estimator, outcome, same_draws
from tsbart_jax import Prior, load
from tsbart_jax._fitting import plan
from tsbart_jax._mcmc.terms.base import Sampler
from tsbart_jax._posterior.surface import Varying
from tsbart_jax._stored import stored
from tsbart_jax._terms.base import Term, joined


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


@dataclass(frozen=True)
class Slopes(Varying):
    column: int
    draws: np.ndarray

    def fill(self, design, out):
        out[:, 0] = (design.codes[self.column, :, None] - 1.5) * self.draws


@stored("toy slope", "column")
@dataclass(frozen=True)
class SlopeTerm(Term):
    column: int

    def sampler(self, site):
        return SlopeSampler(np.float32(site.shard.bins[self.column] - 1.5))

    def predictor(self, chains, n_draws):
        return Slopes(lambda t: np.ones((len(t), 1)), 1, self.column, joined(chains, "slope"))


def test_it_fits_predicts_saves_loads_and_continues(monkeypatch, tmp_path):
    build, X = plan.terms_by_kappa, covariates()
    y, idle = outcome("regressor") + 5 * X.smokes, Prior(tau0=1e-6, learn_eta=False)
    with monkeypatch.context() as patch:
        patch.setattr(
            plan, "terms_by_kappa", lambda *a: {1.0: build(*a)[1] | {"slope": SlopeTerm(2)}}
        )
        model, longer = (estimator(prior=idle, n_draws=n).fit(X, y) for n in (30, 40))
    effect = model.predict_draws(X.assign(smokes=True)) - model.predict_draws(
        X.assign(smokes=False)
    )
    assert abs(effect.mean() - 5) < Z * effect.std() < 2
    np.testing.assert_allclose(
        model.trace_["log_likelihood"], model.log_likelihood(X, y).sum(-1), rtol=1e-5
    )
    model.save(tmp_path / "model")
    same_draws(load(tmp_path / "model"), model)
    same_draws(load(tmp_path / "model").sample_more(10), longer)
