"""The smooth term: its bases, when a model has it, and what it does for a fit."""

import jax
import numpy as np
import pandas as pd
import pytest

from tests import reference, tables
from tsbart_jax import (
    Prior,
    TSBARTClassifier,
    TSBARTCounts,
    TSBARTRegressor,
    TSBARTSurvival,
    load,
    mcmc,
)
from tsbart_jax._components.smooth import basis
from tsbart_jax._components.smooth.blocks import Packing
from tsbart_jax._components.smooth.term import SMOOTH
from tsbart_jax._data.rows import Data
from tsbart_jax._data.table import Table
from tsbart_jax._fitting.plan import plan_fit
from tsbart_jax._planning.outcome import settings_of
from tsbart_jax._posterior.diagnostics import mixing
from tsbart_jax._running.batch import Batch
from tsbart_jax.numpyro import TSBARTTerm

RNG = np.random.default_rng(0)
N = 400
NORMAL = RNG.normal(size=N)
COLUMNS = {
    "normal": NORMAL,
    "skewed": np.exp(2 * NORMAL),
    "huge": 1e300 * NORMAL,
    "mostly zero": np.where(NORMAL > 2, NORMAL, 0),
    "three values": np.arange(N) % 3,
    "two values": NORMAL > 1,
    "missing": np.where(np.arange(N) % 5, NORMAL, np.nan),
    "one value or missing": np.where(NORMAL > 0, 1, np.nan),
    "dates": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(N), "D"),
    "levels": RNG.choice(["a", "b", "c", None], N),
    "ordered levels": pd.Categorical(RNG.choice(list("lmh"), N), list("lmh"), ordered=True),
}


def planned(X, weight=None, **settings):
    X = X.assign(t=np.arange(len(X)) % 5)
    data = Data(
        Table(X), np.sin(np.arange(len(X))), np.ones(len(X)) if weight is None else weight, {}
    )
    fit = plan_fit(settings_of(TSBARTRegressor("t", **settings)), data)
    return fit.job.candidates[0].terms.get(SMOOTH), fit.schema.design(Table(X)).codes


def at_rows(values):
    term, codes = planned(pd.DataFrame({"x": values}))
    return term.bases[0].table[codes[0]].astype(float), term.bases[0].n_lines


@pytest.mark.parametrize("name", COLUMNS)
def test_every_kind_of_column_has_centred_functions_of_a_modest_size(name):
    functions, n_lines = at_rows(COLUMNS[name])
    np.testing.assert_allclose(functions.mean(0), 0, atol=1e-6)
    assert functions.std(0).min() > 0
    assert np.abs(functions).max() <= basis.LARGEST * (1 + 1e-6)
    np.testing.assert_allclose(functions[:, :n_lines].T @ functions[:, n_lines:], 0, atol=1e-4)


def test_a_line_is_the_standardised_value_and_a_bend_has_unit_variance():
    values = np.arange(N) % 100
    functions, n_lines = at_rows(values)
    assert (n_lines, functions.shape[1]) == (1, 1 + basis.N_BENDS)
    np.testing.assert_allclose(functions[:, 0], (values - values.mean()) / values.std(), atol=1e-6)
    assert functions[:, 1:].var(0).sum() == pytest.approx(1)


@pytest.mark.parametrize("n", [15, 200])
@pytest.mark.parametrize("wild", [9999, -1e30])
def test_one_wild_value_cannot_tilt_a_line(n, wild):
    values = np.linspace(0, 1, n)
    line = at_rows(np.r_[values, wild])[0][:, 0]
    assert abs(line[-1]) < 3
    assert np.corrcoef(line[:-1], values)[0, 1] == pytest.approx(1)
    assert line[:-1].std() > 0.85


def test_weights_count_as_copies():
    X, copies = pd.DataFrame({"x": NORMAL[:50]}), 1 + np.arange(50) % 3
    weighted, repeated = planned(X, 1.0 * copies)[0], planned(X.loc[X.index.repeat(copies)])[0]
    np.testing.assert_allclose(weighted.bases[0].table, repeated.bases[0].table, atol=1e-6)


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")
def test_the_samplers_blocks_hold_every_function_of_a_wide_table():
    X = pd.DataFrame(RNG.normal(size=(3000, 30))).add_prefix("x")
    term, codes = planned(X.assign(town=[f"town {i % 300}" for i in range(3000)]))
    assert term.bases[-1].rank == basis.MOST_LEVELS
    packing = Packing.of(term.bases)
    found = [
        np.take_along_axis(values, its_codes[column], 1)
        for its_codes, column, values in zip(*packing.arrays(codes).tables, strict=True)
    ]
    expected = np.concatenate([each.table[codes[i]].T for i, each in enumerate(term.bases)])
    assert len(found) > 1
    np.testing.assert_array_equal(np.array(found)[packing.in_use], expected)


@pytest.mark.parametrize(
    ("settings", "has_it"),
    [
        ({}, True),
        ({"kappa": [1, 2]}, True),
        ({"kernel": "matern32"}, True),
        ({"prior": Prior(smooth=False)}, False),
        ({"prior": Prior(adaptive=False)}, False),
        ({"prior": Prior(adaptive=False, smooth=True)}, True),
        ({"prior": Prior(learn_level=False), "baseline": "mean", "warp": "none"}, False),
    ],
    ids=str,
)
def test_which_models_have_it(settings, has_it):
    assert bool(planned(pd.DataFrame({"x": NORMAL}), **settings)[0]) == has_it


def test_a_bad_value_is_refused():
    with pytest.raises(ValueError, match="Prior's smooth"):
        Prior(smooth="yes")


@pytest.mark.parametrize("asked", [False, True])
def test_mcmc_and_numpyro_have_it_only_when_asked(asked):
    estimator = tables.estimator(prior=Prior(smooth=True) if asked else None)
    data = tables.covariates(), tables.outcome("regressor")
    assert (SMOOTH in TSBARTTerm(estimator, *data)._model.terms) == asked
    model = mcmc.prepare(estimator, *data)
    assert (SMOOTH in model._inner.terms) == asked
    assert (estimator.prior is None) != asked
    if asked:
        state = jax.jit(mcmc.step)(jax.random.key(0), jax.jit(mcmc.init)(model), model)[0]
        of_rows = np.asarray(state.fit).ravel()[model._inner.likelihood.unit_cell[: tables.N]]
        fitted = (jax.jit(mcmc.fitted)(state, model) - model._rows.offset[0]) / model._spread
        np.testing.assert_allclose(np.sort(fitted), np.sort(of_rows), atol=1e-4)


@pytest.fixture(scope="module")
def linear():
    """The trees cannot split, so whatever follows this line is the smooth term."""
    X = tables.covariates()
    y = (X.age - 30) / 2 + np.random.default_rng(0).normal(0, 0.1, len(X))
    prior = Prior(base=1e-9)
    return X, y, tables.estimator(prior=prior).fit(X, y)


def test_curves_contrasts_and_importance_include_it(linear):
    X, _, model = linear
    young, old = X[:1].assign(age=X.age.quantile(0.25)), X[:1].assign(age=X.age.quantile(0.75))
    truth, error = (old.age - young.age).item() / 2, reference.Z * 0.1
    np.testing.assert_allclose(model.contrast(old, young).mean, truth, atol=error)
    curves = model.partial_dependence(X, "age", values=[*young.age, *old.age]).mean
    np.testing.assert_allclose(np.diff(curves, axis=-2), truth, atol=error)
    np.testing.assert_allclose(model.predict(old), model.predict_draws(old).mean())
    importance = model.importance(X).mean.mean(1)
    assert importance[1] == pytest.approx(np.sqrt(2) * X.age.std() / 2, rel=0.1)
    assert importance[2:].max() < 0.1
    assert not model.feature_importances_.any()


def test_it_is_constant_beyond_the_training_range(linear):
    X, _, model = linear
    last = X[:1].assign(age=X.age.max())
    assert model.predict(last.assign(age=last.age + 5)) == model.predict(last)


def test_prior_draws_and_files_include_it(linear, tmp_path):
    X, _, model = linear
    pair = X.iloc[[0, 0]].assign(age=[25, 35])
    assert np.diff(model.sample_prior(pair, 50)).std() > 0.1
    model.save(tmp_path / "model")
    tables.same_draws(model, load(tmp_path / "model"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["regression", "student", "classes", "counts", "survival"])
def test_a_linear_truth_is_fitted_better_than_by_trees_alone(kind):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.uniform(-1, 1, (1500, 6))).add_prefix("x").assign(t=np.arange(1500) % 6)
    truth = (X.x0 - 0.8 * X.x1 + 0.6 * X.x2 + 0.5 * X.x3).to_numpy()
    y, make, settings = truth + rng.normal(size=1500), TSBARTRegressor, {"target": "t"}
    if kind == "student":
        settings["errors"] = "student"
    elif kind == "classes":
        y, make = y > 0, TSBARTClassifier
    elif kind == "counts":
        y, make = rng.poisson(np.exp(truth)), TSBARTCounts
    elif kind == "survival":
        time = np.c_[rng.normal(size=(1500, 6)) < truth[:, None] - 1, np.ones(1500)].argmax(1) + 1
        X, y, make, settings = (
            X.drop(columns="t"),
            np.c_[time.clip(0, 6), time < 7],
            TSBARTSurvival,
            {},
        )
    errors = []
    for prior in (Prior(), Prior(smooth=False)):
        model = make(prior=prior, n_chains=2, n_draws=300, random_state=0, **settings).fit(X, y)
        latent = model.predict_draws(X, latent=True).mean((0, 1)).reshape(1500, -1).mean(1)
        errors.append(np.std(latent - truth))
    assert errors[0] < errors[1]


@pytest.mark.slow
def test_a_line_in_a_column_of_the_groups_mixes():
    """With no trade, the line would take thousands of sweeps to cross its posterior."""
    rng, subject = np.random.default_rng(2), np.arange(1200) // 30
    X = pd.DataFrame({"t": np.arange(1200) % 30, "id": subject, "x": rng.normal(size=40)[subject]})
    y = X.x + rng.normal(size=40)[subject] + rng.normal(0, 0.05, 1200)
    model = TSBARTRegressor("t", groups="id", prior=Prior(base=1e-9), random_state=0).fit(X, y)
    pair = pd.DataFrame({"t": 15, "x": X.x.quantile([0.1, 0.9])})
    assert mixing(np.diff(model.predict_draws(pair))).ess[0] > 200


@pytest.mark.slow
def test_five_useful_columns_among_a_thousand_are_found():
    rng = np.random.default_rng(3)
    X = pd.DataFrame(rng.normal(size=(600, 1000))).add_prefix("x").assign(t=np.arange(600) % 6)
    useful = [3, 250, 251, 600, 999]
    y = X.iloc[:, useful].sum(axis=1) + rng.normal(size=600)
    model = TSBARTRegressor("t", prior=Prior(sparse=True), n_chains=2, random_state=0).fit(X, y)
    assert sorted(np.argsort(model.importance(X).mean.mean(1))[-5:]) == useful


@pytest.mark.slow
@pytest.mark.parametrize("n_warmup", [0, 1, 2, 7])
def test_with_a_sparse_prior_it_is_held_at_zero_in_warm_up_alone(n_warmup, monkeypatch):
    rng, sizes, advance = np.random.default_rng(0), [], Batch.advance
    X = pd.DataFrame(rng.normal(size=(N, 3))).add_prefix("x").assign(t=np.arange(N) % 4)

    def one_sweep(self):
        self._length = 1
        advance(self)
        sizes.append(np.abs(self.chains[0].states[0].state.values[SMOOTH]).max())

    monkeypatch.setattr(Batch, "advance", one_sweep)
    settings = {"n_trees": 4, "n_chains": 1, "n_warmup": n_warmup, "n_draws": 2, "random_state": 0}
    TSBARTRegressor("t", prior=Prior(sparse=True), **settings).fit(X, X.x0 + rng.normal(size=N))
    # It is let go within the last held sweep, whose later steps may move it or not.
    assert len(sizes) == n_warmup + 2
    assert all(size < 1e-3 for size in sizes[: n_warmup // 2][:-1])
    assert all(size > 1e-3 for size in sizes[n_warmup // 2 :])
