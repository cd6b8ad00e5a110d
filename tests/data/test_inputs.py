"""Each kind of table gives the clean table's result, or says what is wrong with it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import DataWarning

X, Y = covariates(), outcome("regressor")
FORMS = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda X: X.astype(object),
    "categorical": lambda X: X.astype(
        {"city": pd.CategoricalDtype(["Cork", "Oban", "Ayr", "Bath"])}
    ),
    "repeated labels": lambda X: X.set_axis(["a", "b"] * (N // 2)),
    "polars": pl.from_pandas,
    "polars categorical": lambda X: pl.from_pandas(X).cast({"city": pl.Categorical}),
    "array": lambda X: X.to_numpy(),
    "lists": lambda X: X.to_numpy().tolist(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_container_gives_the_same_draws(regressor, form):
    table = FORMS[form](X)
    same_draws(estimator(target=0).fit(table, Y.tolist()), regressor)
    np.testing.assert_array_equal(regressor.predict(table), regressor.predict(X))


def test_numeric_arrays_give_the_same_draws():
    frame = X.assign(city=X.city == "Ayr").astype(np.float32)
    expected = estimator().fit(frame, np.float32(Y))
    for array in (frame.to_numpy(), jnp.asarray(frame.to_numpy())):
        same_draws(estimator(target=0).fit(array, jnp.asarray(Y.to_numpy())), expected, frame)


def test_new_tables_are_matched_by_name_and_label(model):
    expected, some = model.predict(X), (X.city != "Ayr").to_numpy()
    check = (
        np.testing.assert_array_equal if expected.dtype.kind == "U" else np.testing.assert_allclose
    )
    check(model.predict(X[X.columns[::-1]].assign(extra="x")), expected)
    check(model.predict(X.iloc[[7]]), expected[[7]])
    check(
        model.predict(X[some].astype({"city": pd.CategoricalDtype(["Cork", "Bath"])})),
        expected[some],
    )


def test_strings_stand_for_fitted_categories():
    coded = X.assign(city=X.city.map({"Ayr": 1, "Bath": 2, "Cork": 3}).astype("category"))
    model = estimator().fit(coded, Y)
    for dtype in (str, float):
        np.testing.assert_array_equal(
            model.predict(coded.astype({"city": dtype})), model.predict(coded)
        )


def test_wrong_names_get_the_nearest_match(regressor):
    with pytest.raises(ValueError, match=r"'age'.*nearest match is 'Age'"):
        regressor.predict(X.rename(columns={"age": "Age"}))
    with pytest.raises(ValueError, match=r"'weak'.*nearest match is 'week'"):
        estimator(target="weak").fit(X, Y)


def test_unseen_values_take_the_documented_route_with_one_warning(regressor):
    with pytest.warns(
        DataWarning, match=r"'age' has missing.*'city' has the levels 'Oban'"
    ) as caught:
        first = regressor.predict(X.assign(age=np.nan, city="Oban"))
    assert len(caught) == 1
    with pytest.warns(DataWarning, match="'city' has missing values"):
        second = regressor.predict(X.assign(age=np.sort(X.age)[N // 2 - 1], city=None))
    np.testing.assert_array_equal(first, second)


@pytest.mark.filterwarnings("ignore:The noise changes")  # ten trees may not find the one column
def test_an_id_many_levels_idle_columns_and_more_columns_than_rows():
    rng, n = np.random.default_rng(0), 300
    wide = pd.DataFrame(rng.normal(size=(n, n + 1))).add_prefix("x")
    wide = wide.assign(week=np.arange(n) % 3, id=[f"p{i}" for i in range(n)], empty=None, same="a")
    with pytest.warns(DataWarning, match="'id' looks like an ID"):
        model = estimator(n_warmup=400).fit(wide, 9 * np.sign(wide.x0))
    assert np.isfinite(model.predict(wide)).all()
    assert model.feature_importances_[-2:].tolist() == [0, 0]


@pytest.mark.filterwarnings("ignore:The noise changes")  # with the covariates left out, it does
def test_no_covariate_but_the_target():
    model = estimator().fit(X[["week"]], X.week**2 + Y)
    assert model.score(X[["week"]], X.week**2) > 0.99
    assert model.trace_["n_leaves"].max() == 1


@pytest.mark.parametrize(
    "convert",
    [
        lambda week: pd.Timestamp("2020-01-01") + pd.to_timedelta(week, "W"),
        lambda week: pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(week, "W"),
        lambda week: (pd.Timestamp("2020-01-01") + pd.to_timedelta(week, "W")).dt.date,
        lambda week: pd.to_timedelta(week, "D"),
    ],
)
def test_dates_and_durations_come_back_as_they_went_in(regressor, convert):
    table = X.assign(week=convert(X.week), dose=pd.to_timedelta(X.dose, "h"))
    model = estimator().fit(table, Y)
    curves = model.predict_curves(table.head(2))
    np.testing.assert_allclose(curves.mean, regressor.predict_curves(X.head(2)).mean)
    assert curves.grid.dtype.kind in "Mm"
    assert (
        curves.to_frame().week[:8].to_numpy()
        == table.week[:8].astype(curves.to_frame().week.dtype).to_numpy()
    ).all()
    np.testing.assert_allclose(
        model.predict_curves(table.head(2), grid=table.week[:3]).mean, curves.mean[:, :3]
    )
    with pytest.raises(ValueError, match="'week' holds numbers"):
        model.predict(table.assign(week=1))


def test_durations_as_survival_times(survival):
    y = outcome("survival")
    model = estimator("survival").fit(X, y.assign(time=pd.to_timedelta(y.time, "D")))
    curves = model.predict_survival(X, times=[pd.Timedelta(days=3)])
    assert curves.grid == np.timedelta64(3, "D")
    np.testing.assert_allclose(curves.mean, survival.predict_survival(X, times=3).mean)


@pytest.mark.parametrize("unit", [1e-8, 1e12])
def test_units_change_nothing_but_the_units(regressor, unit):
    table = X.assign(week=7 * X.week + 1e9, dose=X.dose + 1e9)
    model = estimator().fit(table, unit * (Y + 3))
    np.testing.assert_allclose(
        model.predict_draws(table) / unit - 3, regressor.predict_draws(X), atol=1e-9
    )
    assert model.waic_ == pytest.approx(regressor.waic_ + 2 * N * np.log(unit))


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("age", ["1,5", " 12", "."], r"'age' looks like numbers read as text: '\.', '1,5'"),
        ("age", [1.5, 2.5, "n/a"], "'age' looks like numbers read as text: 'n/a'"),
        ("age", [1, 2, np.inf], "'age' is infinite .* in rows 2, 5"),
        ("week", ["1", "2", "."], r"'week' holds text or categories \('\.'\)"),
        ("week", [1, 2, np.nan], "'week' is missing .* in rows 2, 5"),
        ("week", [1, 2, np.inf], "'week' is infinite"),
        ("week", [3, 3, 3], "'week' is constant"),
    ],
)
def test_a_bad_column_is_named(column, values, message):
    with pytest.raises(ValueError, match=message):
        estimator().fit(X.assign(**{column: values * (N // 3)}), Y)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["Ayr", "ayr ", "Cork"], r"only in case or spaces.*: \['.yr.*', '.yr.*'\]"),
        (["1", " 12", "."], "numbers read as text"),
        (["2020-01-01", "2020-01-02", "2020-01-05"], "dates read as text"),
    ],
)
def test_suspicious_levels_are_shown(levels, message):
    with pytest.warns(DataWarning, match=message):
        estimator().fit(X.assign(city=levels * (N // 3)), Y)


@pytest.mark.parametrize(
    ("kind", "y", "message"),
    [
        ("regressor", Y.mask(Y.index == 4), "'y' is missing .* in rows 4"),
        ("regressor", Y.mask(Y.index == 4, np.inf), "'y' is infinite"),
        ("regressor", 0 * Y, "'y' is constant"),
        ("regressor", Y[:-1], "120 and 119 rows"),
        ("classifier", Y > -99, "only one class"),
        ("classifier", X.age, "'age' looks continuous"),
    ],
)
def test_a_bad_response_is_named(kind, y, message):
    with pytest.raises(ValueError, match=message):
        estimator(kind).fit(X, y)


def test_y_as_a_column_or_with_another_index(regressor):
    same_draws(estimator().fit(X, Y.to_numpy()[:, None]), regressor)
    same_draws(estimator().fit(X, Y.to_frame()), regressor)
    with pytest.warns(DataWarning, match="indexes of X and y disagree"):
        same_draws(estimator().fit(X, Y.set_axis(Y.index[::-1])), regressor)


@pytest.mark.parametrize("labels", [(False, True), (3, 7), (0.5, 2.5), ("a", "b")])
def test_class_labels_of_any_type(classifier, labels):
    y = np.array(labels)[(outcome("classifier") == "yes").astype(int)]
    model = estimator("classifier").fit(X, y)
    same_draws(model, classifier)
    assert model.classes_.tolist() == list(labels)
    assert model.predict(X).dtype == y.dtype
    np.testing.assert_array_equal(
        model.log_likelihood(X, y), classifier.log_likelihood(X, outcome("classifier"))
    )


def test_every_form_of_survival_outcome_gives_the_same_fit(survival):
    y = outcome("survival")
    for form in (
        y.astype(int),
        y.to_numpy(float),
        y.to_records(False),
        y[["event", "time"]].to_records(False),
    ):
        same_draws(estimator("survival").fit(X, form), survival)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(event=y.event + 1), "'event' must be 0/1.*R's coding"),
        (
            lambda y: y.assign(event=np.arange(N) % 3),
            "'event' must be 0/1.* 0.0, 1.0, 2.0.*causes=",
        ),
        (lambda y: y[["event", "time"]], "'time' must be 0/1.*swapped"),
        (lambda y: y.assign(time=y.time - 2), "'time' is negative in rows"),
        (lambda y: y.assign(event=False), "'event' has no events"),
        (lambda y: y.time, "two columns"),
    ],
)
def test_a_bad_survival_outcome_is_never_guessed(change, message):
    with pytest.raises(ValueError, match=message):
        estimator("survival").fit(X, change(outcome("survival")))


def test_a_target_outside_the_range_warns(regressor):
    with pytest.warns(DataWarning, match="'week' are outside the training range, 1.0 to 8.0"):
        regressor.predict_curves(X, grid=[9])


@pytest.mark.parametrize(
    ("name", "value"),
    [("max_depth", 60), ("n_trees", 10**10), ("n_draws", 10**9), ("grid", 10**9), ("kappa", 1e6)],
)
def test_impossible_sizes_are_refused_at_once(name, value):
    with pytest.raises((MemoryError, ValueError), match=rf"(?=.*{name})(?=.*memory)"):
        estimator("survival", **{name: value}).fit(X, outcome("survival"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("kappa", value) for value in ([], 0, [1, np.inf], np.nan, "tune")],
        *[("thin", 0), ("n_trees", 2.5), ("baseline", "flat"), ("kernel", "rbf"), ("n_jobs", 0)],
        *[("monotone", "up"), ("rounded_to", -1), ("devices", "gpu"), ("random_state", -1)],
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        estimator(**{name: value}).fit(X, Y)


@pytest.mark.parametrize("twin", ["Zoe\u0308", "Zo\xeb.", "\uff3ao\xeb"])
def test_levels_that_only_look_alike_are_pointed_out(twin):
    table = X.assign(city=X.city.replace({"Ayr": "Zo\xeb", "Bath": twin}))
    with pytest.warns(DataWarning, match="'city' has levels that differ only"):
        estimator().fit(table, Y)
