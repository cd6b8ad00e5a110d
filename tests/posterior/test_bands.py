import numpy as np
import pytest
from scipy import special, stats

from tests.reference import Z
from tests.tables import covariates
from tsbart_jax._posterior.bands import Band, Support

N_DRAWS = 4000


def share_inside(summary, draws):
    return ((summary[..., 1:2] <= draws) & (draws <= summary[..., 2:3])).all(-2).mean(-1)


@pytest.mark.parametrize(
    ("support", "inverse"),
    [(Support.REAL, np.asarray), (Support.POSITIVE, np.exp), (Support.CHANCE, special.expit)],
)
def test_for_independent_points_it_is_sidaks_band(support, inverse):
    draws, new = inverse(np.random.default_rng(0).normal(size=(2, 5, N_DRAWS)))
    summary, error = Band(0.9, "simultaneous", support).summarise(draws), np.sqrt(0.09 / N_DRAWS)
    assert abs(share_inside(summary, new) - 0.9) < Z * np.sqrt(2) * error
    tail = (1 - 0.9 ** (1 / 5)) / 2
    end_error = np.sqrt(tail / N_DRAWS) / stats.norm.pdf(end := stats.norm.isf(tail))
    assert np.abs(np.abs(support.to_line(summary[:, 1:3])) - end).max() < Z * end_error


def test_points_at_which_the_draws_hardly_vary():
    draws = np.random.default_rng(0).normal(size=(3, N_DRAWS))
    draws[0], draws[1, 40:] = 1, 0
    summary = Band(0.95, "simultaneous").summarise(draws)
    np.testing.assert_array_equal(summary[0], 1)
    assert share_inside(summary, draws) >= 0.95


def test_a_models_band_holds_its_whole_curves(model, kind):
    X, curves = (
        covariates()[:9],
        model.predict_survival if kind == "survival" else model.predict_curves,
    )
    pointwise, whole = curves(X, level=0.7), curves(X, level=0.7, band="simultaneous")
    draws = model.curve_draws(X)
    inside = ((whole.lower <= draws) & (draws <= whole.upper)).all(-1).mean((0, 1))
    assert (inside >= 0.7).all()
    assert inside.mean() < 0.8
    assert (whole.lower <= pointwise.lower).all()
    np.testing.assert_allclose(whole.mean, pointwise.mean)
