"""Every summary against plain NumPy on the draws, and the draws against walking the trees."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from tests import reference
from tests.tables import N, covariates, outcome
from tsbart_jax._components.forests.report import kept
from tsbart_jax._data.table import Table
from tsbart_jax._outcomes.survival.histories import concordance
from tsbart_jax._posterior import surface

X = covariates()


def assert_summarises(result, draws, level=0.95):
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    np.testing.assert_allclose(
        [result.mean, result.lower, result.upper], [draws.mean((0, 1)), *ends], atol=1e-12
    )


def curve_draws(model, kind, rows):
    if kind == "survival":
        return model.predict_draws(rows)
    return np.stack([model.predict_draws(rows.assign(week=week)) for week in range(1, 9)], -1)


def test_regions_match_walking_the_trees(regressor):
    posterior = regressor._posterior()
    design = posterior.schema.design(Table(X[:25]))
    walked = [
        np.concatenate(
            [reference.coefficients(d, design.codes) for d in kept(regressor._fit, name)]
        )
        for name in ("forest", "rough")
    ]
    tables = [basis.table for basis in regressor._fit.candidate.terms["additive"].bases]
    functions = np.hstack([table[codes] for table, codes in zip(tables, design.codes, strict=True)])
    lines = np.concatenate([c.terms["additive"]["coefficients"] for c in regressor._fit.draws()[0]])
    smooth = lines.astype(float) @ functions.astype(float).T
    expected = np.concatenate([*walked, smooth[..., None]], -1).transpose(1, 2, 0)
    np.testing.assert_allclose(posterior.surface.coefficients(design), expected, atol=1e-12)


def test_blocks_of_rows_change_nothing(model, monkeypatch):
    expected = model.predict_draws(X)
    monkeypatch.setattr(surface, "MOST_ROWS", 7)
    monkeypatch.setattr(surface, "PIECE_BYTES", 1500)
    np.testing.assert_allclose(model.predict_draws(X), expected, atol=1e-12)


def test_the_trace_and_waic_match_the_log_likelihood(model, kind):
    values = model.log_likelihood(X, outcome(kind))
    assert values.shape == (2, 30, N)
    np.testing.assert_allclose(model.trace_["log_likelihood"], values.sum(-1), rtol=1e-5)
    flat = values.reshape(-1, N)
    assert model.waic_ == pytest.approx(
        -2 * (special.logsumexp(flat, 0, 1 / 60) - flat.var(0, ddof=1)).sum(), rel=1e-5
    )


def test_the_regressor(regressor):
    draws, sigma, y = (
        regressor.predict_draws(X),
        regressor.trace_["sigma"][..., None],
        outcome("regressor"),
    )
    np.testing.assert_allclose(regressor.predict(X), draws.mean((0, 1)), atol=1e-12)
    np.testing.assert_allclose(
        regressor.predict_interval(X, 0.8).T, np.quantile(draws, [0.1, 0.9], (0, 1))
    )
    np.testing.assert_allclose(regressor.log_likelihood(X, y), stats.norm.logpdf(y, draws, sigma))
    for end, share in zip(
        regressor.predict_interval(X, 0.8, noise=True).T, (0.1, 0.9), strict=True
    ):
        np.testing.assert_allclose(stats.norm.cdf(end, draws, sigma).mean((0, 1)), share, atol=1e-8)
    assert_summarises(
        regressor.predict_curves(X.drop(columns="week"), level=0.5),
        curve_draws(regressor, "", X),
        0.5,
    )
    assert regressor.score(X, y) > 0.5


def test_the_classifier(classifier):
    draws, y = classifier.predict_draws(X), outcome("classifier")
    np.testing.assert_allclose(special.ndtr(classifier.predict_draws(X, latent=True)), draws)
    np.testing.assert_allclose(classifier.predict_proba(X)[:, 1], draws.mean((0, 1)))
    np.testing.assert_allclose(
        np.exp(classifier.log_likelihood(X, y)), np.where(y == "yes", draws, 1 - draws)
    )
    assert_summarises(classifier.predict_curves(X), curve_draws(classifier, "", X))
    assert classifier.score(X, y) > 0.7
    with pytest.raises(ValueError, match="noise=True is for the regressor"):
        classifier.predict_interval(X, noise=True)


def test_survival(survival):
    hazard = survival.predict_draws(X)
    alive, odds = np.cumprod(1 - hazard, -1), 0.02 * hazard / (1 - hazard)
    assert survival.grid_.tolist() == [1, 2, 3, 4, 5, 6]
    assert_summarises(survival.predict_hazard(X), hazard)
    assert_summarises(survival.predict_hazard(X, control_fraction=0.02), odds / (1 + odds))
    assert_summarises(survival.predict_survival(X), alive)
    assert_summarises(
        survival.predict_survival(X, times=[2.5, 4], given=2), alive[..., [1, 3]] / alive[..., [1]]
    )
    assert survival.score(X, outcome("survival")) > 0.55
    with pytest.raises(ValueError, match="end of the last period"):
        survival.predict_survival(X, times=[7])


@pytest.mark.parametrize("column", ["age", "city"])
@pytest.mark.parametrize("centered", [False, True])
def test_effects_match_brute_force(model, kind, column, centered):
    ice = model.ice(X[:30], column, centered=centered)
    draws = np.stack(
        [curve_draws(model, kind, X[:30].assign(**{column: v})) for v in ice.values], 3
    )
    draws = draws - centered * draws[:, :, :, :1]
    assert len(ice.values) == (5 if column == "age" else 3)
    assert_summarises(ice, draws)
    assert_summarises(model.partial_dependence(X[:30], column, centered=centered), draws.mean(2))


def test_importances_are_shares_of_the_splits(regressor):
    counts = np.zeros(5)
    for draws in kept(regressor._fit, "forest", "rough"):
        for leaf, rule in zip(draws.leaf, draws.rule, strict=True):
            counts[rule[0] + 1] += len(reference.as_dict([leaf], [rule]))
    np.testing.assert_allclose(regressor.feature_importances_, counts / counts.sum())


def test_concordance_matches_counting_pairs():
    rng = np.random.default_rng(0)
    time, risk, weight = rng.integers(1, 12, (3, 80)).astype(float)
    event, right, pairs = rng.random(80) < 0.6, 0, 0
    for i, j in itertools.permutations(range(80), 2):
        if event[i] and (time[j] > time[i] or (time[j] == time[i] and not event[j])):
            pairs += weight[i] * weight[j]
            right += weight[i] * weight[j] * (np.sign(risk[i] - risk[j]) + 1) / 2
    assert concordance(time, event, risk, weight) == pytest.approx(right / pairs)
