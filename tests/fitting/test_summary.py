import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import pytest

from tests.tables import covariates, estimator, fitted, outcome
from tsbart_jax import Prior, SamplingWarning

X = covariates()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_summary_says_what_was_understood(model, kind):
    text = str(model.summary())
    for expected in (
        "category, 3 levels",
        "compiling",
        "cpu",
        "R-hat",
        "fitted values",
        "max_leaves limit",
    ):
        assert expected in text
    assert next(line for line in text.splitlines() if "dose" in line).endswith(
        str(X.dose.isna().sum())
    )
    assert ("periods" in text, "sigma" in text) == (kind == "survival", kind == "regressor")


def test_column_names_stay_text():
    name = "<script>$x_$</script>"
    table = X.rename(columns={"age": name})
    model = estimator().fit(table, outcome("regressor"))
    assert "&lt;script&gt;" in model.summary()._repr_html_()
    assert "<script>" not in model.summary()._repr_html_()
    model.plot_importances().figure.canvas.draw()  # would fail on the name, as maths


def test_a_binding_limit_is_reported():
    with pytest.warns(SamplingWarning, match="max_leaves binds"):
        fitted(max_leaves=2)
    with pytest.warns(SamplingWarning, match="max_depth binds"):
        fitted(max_depth=1)


@pytest.mark.filterwarnings("ignore")
def test_arviz(regressor):
    y = outcome("regressor")
    data, flat = (
        regressor.to_arviz(X, y),
        fitted(prior=Prior(tau0=1e-3, learn_eta=False)).to_arviz(X, y),
    )
    assert float(az.summary(data).loc["sigma", "mean"]) == pytest.approx(
        regressor.trace_["sigma"].mean(), abs=0.01
    )
    assert az.plot_trace(data) is not None
    assert az.loo(data, pointwise=True).pareto_k.shape == (len(X),)
    assert az.compare({"flat": flat, "forest": data}).index[0] == "forest"


def test_plots_carry_the_users_labels(regressor):
    ax = plt.subplots()[1]
    assert regressor.predict_curves(X.head(3).set_axis(["Ann", "_b", "Cy"])).plot(ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("week", "y")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["Ann", "_b", "Cy"]
    assert regressor.predict_curves(X).plot().get_legend().get_texts()[0].get_text() == "120 curves"
    for effect in (
        regressor.ice(X[:2], "city"),
        regressor.ice(X, "age"),
        regressor.partial_dependence(X, "smokes"),
    ):
        assert effect.plot().get_legend().get_title().get_text() in X
        assert len(effect.to_frame()) == effect.mean.size


def test_frames_come_in_the_users_library(regressor):
    curves = regressor.predict_curves(pl.from_pandas(X.head(2)))
    frame = curves.to_frame()
    assert isinstance(frame, pl.DataFrame)
    assert frame.columns == ["row", "week", "mean", "lower", "upper"]
    np.testing.assert_array_equal(frame.filter(row=1)["upper"], curves.upper[1])


def test_without_matplotlib_the_error_names_the_extra(regressor, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"tsbart-jax\[plot\]"):
        regressor.predict_curves(X).plot()
