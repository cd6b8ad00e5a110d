import io

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.tables import N, covariates, estimator, outcome

X = covariates()
PAIR = X.iloc[[0, 0]].assign(smokes=[False, True])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_survival_starts_at_one_and_a_hazard_has_steps(survival):
    curve = survival.predict_survival(PAIR).plot().lines[0]
    assert (*curve.get_xydata()[0], curve.get_drawstyle()) == (0, 1, "steps-post")
    hazard = survival.predict_hazard(PAIR)
    steps = hazard.plot().lines[0]
    assert steps.get_drawstyle() == "steps-pre"
    np.testing.assert_array_equal(steps.get_ydata(), hazard.mean[0, [0, 0, 1, 2, 3, 4, 5]])


def test_a_ratio_has_a_log_axis_and_a_line_at_one(classifier):
    ax = classifier.contrast(PAIR[1:], PAIR[:1], scale="odds_ratio").plot()
    assert (ax.get_yscale(), ax.lines[0].get_ydata()) == ("log", [1, 1])
    assert " ".join(ax.get_ylabel().split()).endswith("smokes = True against False")
    assert classifier.contrast(PAIR[1:], PAIR[:1]).plot().get_yscale() == "linear"


def test_legends_name_what_differs_and_add_up(regressor):
    ax = regressor.predict_curves(PAIR).plot()
    assert legend(ax) == ["smokes = False", "smokes = True"]
    regressor.predict_curves(X[5:6]).plot(ax, label="another")
    assert legend(ax)[1:] == ["smokes = True", "another"]
    assert len({line.get_color() for line in ax.lines}) == 3


def test_a_legend_covers_no_data(regressor):
    ax = regressor.predict_curves(X[:7]).plot()
    ax.figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    for band in ax.collections:
        assert not band.get_paths()[0].transformed(ax.transData).intersects_bbox(box)


def test_every_plot_passes_style_on(model, kind):
    style = {"linewidth": 4.5, "c": "red"}
    for ax in (
        model.contrast(PAIR[1:], PAIR[:1]).plot(**style),
        model.contrast(X, X[:1], grid=[2]).plot(**style),
        model.ice(PAIR, "city").plot(**style),
        model.partial_dependence(X, "age").plot(**style),
        model.plot_importances(X=X, **style),
        model.plot_fit(X, outcome(kind), **style),
    ):
        assert (4.5, "red") in [(line.get_linewidth(), line.get_color()) for line in ax.lines]
    with pytest.raises(AttributeError, match="colour"):
        model.importance(X).plot(colour="red")


def test_kaplan_meier_by_a_column_and_with_weights(survival):
    from sksurv.nonparametric import kaplan_meier_estimator

    y, weight = outcome("survival"), np.arange(N) % 3
    ax = survival.plot_fit(X, y, by="city", sample_weight=weight)
    assert legend(ax)[:3] == ["Ayr", "Bath", "Cork"]
    rows = y.loc[y.index.repeat(weight * (X.city == "Bath"))]
    times, expected = kaplan_meier_estimator(rows.event, rows.time)
    x, found = ax.lines[3].get_data()
    np.testing.assert_allclose(found[np.searchsorted(x, times)], expected)
    with pytest.raises(ValueError, match="by='age' has 120 values"):
        survival.plot_fit(X, y, by="age")


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")
def test_dollar_signs_stay_text(kind):
    """Matplotlib would read each of these as a formula, and fail to."""
    names = {name: f"$_{name}_^$" for name in X}
    table = X.assign(city="$0_to_^" + X.city + "_$").rename(columns=names)
    y, city = outcome(kind), names["city"]
    y = y.add_prefix("$_^").add_suffix("_$") if kind == "survival" else y.rename("$_y_^$")
    y = "$_^" + y + "_$" if kind == "classifier" else y
    model = estimator(kind, **{"target": names["week"]} if kind != "survival" else {}).fit(table, y)
    pair = table.iloc[[0, 0]].assign(**{city: table[city].unique()[:2]})
    for ax in (
        (model.predict_survival if kind == "survival" else model.predict_curves)(pair).plot(),
        model.contrast(pair[1:], pair[:1]).plot(),
        model.partial_dependence(table, city).plot(),
        model.partial_dependence(table, city, grid=[2]).plot(),
        model.ice(pair, names["age"]).plot(),
        model.plot_importances(),
        model.plot_importances(X=table),
        model.plot_fit(table, y, **{"by": city} if kind == "survival" else {}),
    ):
        ax.figure.savefig(io.BytesIO(), format="raw", dpi=20)
        assert ax.get_xlabel() or ax.get_ylabel()
