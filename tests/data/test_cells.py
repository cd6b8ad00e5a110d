"""Binning, collapsing and packing lose nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.tables import estimator
from tsbart_jax._data.collapse import tally_rows
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.layout import Occupied, choose_layout
from tsbart_jax._data.table import Table
from tsbart_jax._outcomes.probit.arranging import limit_trials
from tsbart_jax._outcomes.survival.follow_up import FollowUp
from tsbart_jax._outcomes.survival.periods import Exposure, Periods
from tsbart_jax._outcomes.survival.rows import tally_histories
from tsbart_jax._planning.columns import learn_schema
from tsbart_jax._planning.outcome import settings_of

KINDS = [
    st.floats(-1e300, 1e300),
    st.integers(-5, 5),
    st.booleans(),
    st.sampled_from(["a", "b", "é", "x y"]),
    st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()),
]
TABLES = st.lists(
    st.one_of([st.lists(st.none() | kind, min_size=9, max_size=9) for kind in KINDS]),
    min_size=1,
    max_size=4,
)


@given(TABLES)
def test_codes_keep_equality_and_order_in_every_library(columns):
    data = {f"c{i}": values for i, values in enumerate(columns)}
    tables = [
        Table(pd.DataFrame(data)),
        Table(pl.DataFrame(data)),
        Table(list(zip(*columns, strict=True))),
    ]
    settings = settings_of(estimator())
    schemas = [learn_schema(settings, table, None, slice(None), np.ones(9)) for table in tables]
    codes = schemas[0].design(tables[0]).codes
    for schema in schemas:
        for table in tables:
            np.testing.assert_array_equal(schema.design(table).codes, codes)
    varying = [values for values in columns if len(set(values)) > 1]
    assert len(varying) == len(schemas[0].usable)
    for values, column_codes in zip(varying, codes, strict=False):
        assert (
            len(set(zip(values, column_codes, strict=True)))
            == len(set(values))
            == len(set(column_codes))
        )
        seen = sorted(
            (value, code)
            for value, code in zip(values, column_codes, strict=True)
            if value is not None
        )
        assert [code for _, code in seen] == sorted(code for _, code in seen)


@pytest.mark.parametrize("kind", ["panel", "blocks", "strips"])
@given(st.integers(1, 400), st.integers(1, 40))
def test_every_cell_gets_its_own_place(kind, n, n_knots):
    rng = np.random.default_rng(n)
    codes = rng.integers(0, 9, (2, n)).astype(np.uint8)
    cells = tally_rows(codes, rng.integers(n_knots, size=n), rng.random(n), np.ones(n)).cells
    layout = choose_layout(
        len(cells.knot), cells.codes.shape[1], n_knots, kind, np.bincount(cells.knot).max()
    )
    position, bins, knot = layout.place(cells)
    shape = layout.fill(position, 1).shape
    assert len(set(position)) == len(position)
    np.testing.assert_array_equal(np.broadcast_to(knot, shape).ravel()[position], cells.knot)
    for column, expected in zip(bins, cells.codes[:, cells.profile], strict=True):
        np.testing.assert_array_equal(np.broadcast_to(column, shape).ravel()[position], expected)


def test_a_crowded_cell_keeps_seven_moments():
    y, weight = np.random.default_rng(0).exponential(size=(2, 1000))
    units = tally_rows(np.ones((1, 1000), np.uint8), np.zeros(1000, int), y, weight).units
    assert len(units["y"]) == 4
    np.testing.assert_allclose(units["weight"] @ np.vander(units["y"], 8), weight @ np.vander(y, 8))


@pytest.mark.parametrize("most", [1, 3, 1000])
def test_counts_match_a_person_period_table(most):
    rng = np.random.default_rng(0)
    codes, weight = (
        rng.integers(1, 5, (1, 60)).astype(np.uint8),
        rng.integers(1, 4, 60).astype(float),
    )
    start, stop = np.sort(rng.integers(0, 6, (2, 60)), axis=0)
    event, expected, found = (
        (rng.random(60) < 0.5) & (stop < 5),
        np.zeros((5, 5, 2)),
        np.zeros((5, 5, 2)),
    )
    for i in range(60):
        for period in range(start[i], stop[i] + event[i]):
            expected[codes[0, i], period] += weight[i] * np.array([1, period == stop[i]])
    tally = limit_trials(
        tally_histories(codes, Exposure(1.0 * start, 1.0 * stop, stop * event, event), weight, 5),
        most,
    )
    np.add.at(
        found,
        (tally.cells.codes[0, tally.cells.profile], tally.cells.knot),
        np.c_[tally.weight, tally.total],
    )
    np.testing.assert_array_equal(found, expected)
    assert ((tally.total <= tally.weight) & (tally.weight <= most)).all()


@pytest.mark.parametrize(
    ("entry", "time", "event", "expected"),
    [
        (0, 0, True, (0, 0, True)),
        (0, 14, False, (0, 1, False)),  # censored in the first half of the second period
        (0, 16, False, (0, 2, False)),
        (0, 20, True, (0, 1, True)),
        (4, 25, True, (0, 2, True)),
        (6, 25, True, (1, 2, True)),
        (18, 19, True, (1, 1, True)),
        (0, 31, True, (0, 3, False)),  # past the last period
    ],
)
def test_the_first_releases_half_period_rule(entry, time, event, expected):
    follow_up = FollowUp(
        Column("t", Units("number"), np.array([time])),
        np.array([int(event)]),
        np.array([entry]),
        "e",
    )
    start, stop, _, fails = Periods(0, np.array([10.0, 20, 30]), False).exposure(follow_up)
    assert (*start, *stop, *fails) == expected


def test_evenly_spread_cells_get_one_block_for_each_knot():
    knot = np.random.default_rng(0).integers(8, size=1000)
    layout = choose_layout(1000, 1000, 8, None, np.bincount(knot).max())
    position, _, knots = layout.place(Occupied(np.ones((1, 1000), np.uint8), np.arange(1000), knot))
    assert knots.ravel().tolist() == list(range(8))
    assert len(set(position)) == 1000
    np.testing.assert_array_equal(position // np.prod(layout.shape[1:]), knot)
    assert choose_layout(1000, 1000, 8, None, 500) != layout
