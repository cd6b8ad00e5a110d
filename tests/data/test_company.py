"""A row's answer depends only on that row and the model, and results can be passed back."""

import datetime
import decimal
import functools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tables import N, covariates, estimator, outcome, same_draws
from tsbart_jax import DataWarning, load

X, Y = covariates(), outcome("regressor")
CODE = pd.Series(np.random.default_rng(0).integers(0, 4, N), dtype=float).mask(
    np.arange(N) % 17 == 5
)
FLAG = (CODE > 1).astype("boolean").mask(CODE.isna())
SPAN = pd.to_timedelta(CODE, "D")
DATE = pd.Timestamp("2024-03-01") + SPAN
TEXT = CODE.map(dict(enumerate(["low", "mid", "high", "top"])))
ORDER = ["low", "mid", "absent", "high", "top"]


def objects(column):
    return column.astype(object).where(column.notna(), None)


def from_polars(dtype):
    return lambda column: pl.Series(objects(column).tolist(), dtype=dtype)


def category(column):
    return column.astype("category")


NUMBERS = [lambda c: c.astype(float), lambda c: c.astype("Float32"), objects, category]
# Each column as it is fitted, and the other forms that a later batch of it may take.
COLUMNS = {
    "cut": (pd.cut(CODE, [-1, 0, 1, 2, 3]), [objects, lambda c: objects(c).map(str, "ignore")]),
    "unordered cut": (pd.cut(CODE, [-1, 0, 1, 2, 3]).cat.as_unordered(), [objects]),
    "integer categories": (category(CODE.astype("Int64")), NUMBERS),
    "decimal categories": (category(CODE / 10), [*NUMBERS, lambda c: c.astype(np.float32)]),
    "nullable integers": (CODE.astype("Int8"), [*NUMBERS, from_polars(pl.Int64)]),
    "decimals": (CODE.map(decimal.Decimal, "ignore"), NUMBERS),
    "booleans": (FLAG, [objects, category, lambda c: c.astype("Float64"), from_polars(pl.Boolean)]),
    "boolean categories": (category(FLAG), [objects, lambda c: c.astype("boolean")]),
    "booleans and text": (objects(FLAG).mask(CODE == 0, "unknown"), []),
    "text": (TEXT, [objects, category, from_polars(pl.Categorical), from_polars(pl.Enum(ORDER))]),
    "ordered": (
        TEXT.astype(pd.CategoricalDtype(ORDER, True)),
        [objects, from_polars(pl.Enum(ORDER[::-1]))],
    ),
    "dates": (DATE, [lambda c: c.astype("M8[s]"), lambda c: c.dt.date, category, objects]),
    "date categories": (category(DATE), [lambda c: c.astype("M8[ms]"), objects]),
    "zoned dates": (DATE.dt.tz_localize("Asia/Tokyo"), [lambda c: c.dt.tz_convert("UTC"), objects]),
    "durations": (SPAN, [lambda c: c.astype("m8[ms]"), objects, category]),
    "duration categories": (category(SPAN), [lambda c: c.astype("m8[s]"), objects]),
}


@functools.cache
def fit_to(name):
    table = X.assign(city=COLUMNS[name][0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The noise changes with 'city'")  # if it merges two codes
        model = estimator().fit(table, Y + 9 * CODE.fillna(-1))
    assert model.feature_importances_[2] > 0
    return model, table, model.predict(table)


@pytest.mark.parametrize("name", COLUMNS)
@given(st.lists(st.integers(0, N - 1), min_size=1, max_size=12), st.data())
def test_any_batch_in_any_form_predicts_the_same(name, rows, data):
    model, table, expected = fit_to(name)
    batch = table.iloc[rows].reset_index(drop=True)
    column = data.draw(st.sampled_from([lambda c: c, *COLUMNS[name][1]]))(batch.city)
    if isinstance(column, pl.Series):
        batch = pl.from_pandas(batch.drop(columns="city")).with_columns(city=column)
    else:
        batch = batch.assign(city=column)
    np.testing.assert_allclose(model.predict(batch), expected[rows], atol=1e-9)


def test_ordered_levels_are_split_as_their_numbers(tmp_path):
    y, ordered = Y + CODE.fillna(0), X.assign(city=COLUMNS["ordered"][0])
    places = X.assign(city=CODE + (CODE > 1))
    expected = estimator().fit(places, y).predict_draws(places)
    enum = pl.from_pandas(X).with_columns(city=from_polars(pl.Enum(ORDER))(TEXT))
    for table in (ordered, enum, pa.Table.from_pandas(ordered)):
        estimator().fit(table, y).save(tmp_path / "model")
        model = load(tmp_path / "model")
        np.testing.assert_array_equal(model.predict_draws(ordered), expected)
    assert model.partial_dependence(ordered, "city").values.tolist() == [
        "low",
        "mid",
        "high",
        "top",
    ]
    np.testing.assert_array_equal(
        *(model.predict(X.assign(city=city)) for city in ("absent", "mid"))
    )
    with pytest.warns(DataWarning, match="'city' has the levels 'new'"):
        model.predict(X.assign(city="new"))


@pytest.mark.parametrize("name", COLUMNS)
def test_an_effects_values_can_be_passed_back(name):
    model, table, _ = fit_to(name)
    first = model.partial_dependence(table[:9], "city")
    again = model.partial_dependence(table[:9], "city", values=first.values, grid=first.grid)
    np.testing.assert_allclose(again.mean, first.mean)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=9))])
def test_a_time_zone_comes_back_and_is_taken_again(zone, tmp_path):
    start = pd.Timestamp("2025-03-01", tz=zone)
    table = X.assign(week=start + pd.to_timedelta(X.week, "h"))
    model = estimator().fit(table, Y)
    curves = model.predict_curves(table[:2])
    for grid in (curves.grid, curves.to_frame().week[:8]):
        assert [moment.hour for moment in grid] == list(range(1, 9))
        np.testing.assert_array_equal(model.predict_curves(table[:2], grid).mean, curves.mean)
    assert curves.plot().lines[0].get_xdata()[0] == np.datetime64("2025-03-01T01:00")
    y = outcome("survival").assign(time=lambda y: start + pd.to_timedelta(y.time, "D"))
    model = estimator("survival").fit(X, y)
    estimator("survival", grid=model.grid_).fit(X, y).save(tmp_path / "model")
    same_draws(load(tmp_path / "model").fit(X, y), model)
    assert model.predict_survival(X[:1], model.grid_).grid[0].utcoffset() == start.utcoffset()
