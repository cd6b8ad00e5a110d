"""Periods follow the events, and no unit, origin or float type moves one."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.reference import Z
from tsbart_jax._data.table import Table
from tsbart_jax._outcomes.survival.end_points import LifeTable, learn_periods
from tsbart_jax._outcomes.survival.follow_up import read_follow_up

SHAPES = {
    "flat": lambda rng, n: rng.exponential(30, n),
    "falling": lambda rng, n: 30 * rng.weibull(0.4, n),
    "rising": lambda rng, n: 30 * rng.weibull(4, n),
    "lognormal": lambda rng, n: rng.lognormal(3, 1.5, n),
    "two peaks": lambda rng, n: np.abs(rng.normal(rng.choice([10, 60], n), 3)),
    "a spike": lambda rng, n: np.where(rng.random(n) < 0.2, 12, rng.exponential(30, n)),
    "at once": lambda rng, n: rng.exponential(30, n) * (rng.random(n) < 0.85),
}


def simulate(shape, tied, censored, delayed, seed, n=4000):
    rng = np.random.default_rng(seed)
    death, end = SHAPES[shape](rng, n), rng.exponential(60, n) if censored else np.full(n, np.inf)
    entry = delayed * rng.uniform(-10, 10, n).clip(0)
    time = np.minimum(death, entry + end)
    seen = (time > entry) | (entry == 0)
    time, entry = (np.ceil(2 * time) / 2, np.floor(2 * entry) / 2) if tied else (time, entry)
    return time[seen], (time >= death)[seen], entry[seen] if delayed else None


def read(time, event=True, entry=None, grid=None):
    y = np.c_[time, np.broadcast_to(event, len(time))]
    follow_up = read_follow_up(Table(y), y, entry)
    periods = learn_periods(follow_up, slice(None), np.ones(len(y)), grid)
    return periods, periods.exposure(follow_up), follow_up


def kaplan_meier(follow_up):
    """At the events with 50 or more at risk."""
    table = LifeTable.of(follow_up, np.ones(len(follow_up.event)))
    kept = table.at_risk >= 50
    return table.times[kept], np.cumprod(1 - table.events / table.at_risk)[kept]


CASES = st.tuples(
    st.sampled_from(list(SHAPES)), st.booleans(), st.booleans(), st.booleans(), st.integers(0, 99)
)


@given(CASES)
def test_each_periods_own_rate_follows_kaplan_meier(case):
    periods, exposure, follow_up = read(*simulate(*case))
    n_periods = len(periods.ends)
    events, watched = (
        np.bincount(exposure.period, exposure.event, n_periods),
        exposure.by_period(n_periods).sum(0),
    )
    rate = (
        events / watched
        if periods.rates
        else -np.log1p(-(events / (events + watched)).clip(0, 1 - 1e-9))
    )
    times, curve = kaplan_meier(follow_up)
    ours = np.exp(
        -np.interp(periods.elapsed(times), np.arange(n_periods + 1), np.r_[0, np.cumsum(rate)])
    )
    assert np.abs(ours - curve).max() < 0.02


@given(
    CASES,
    st.sampled_from([(1 / 12, 0, float), (365.25, 0, np.float32), (0.1, 2000, float)]),
    st.sampled_from([None, 24]),
)
def test_no_unit_origin_or_float_type_moves_an_event(case, clock, grid):
    time, event, _ = simulate(case[0], True, case[2], False, case[4], 500)
    unit, origin, dtype = clock
    first, second = (
        read(clock, event, grid=grid)[1]
        for clock in (time + 0.5, ((time + 0.5) * unit + origin).astype(dtype))
    )
    if grid is None or not origin:  # equal periods from 0 are the user's own choice
        np.testing.assert_array_equal(first.period, second.period)
        np.testing.assert_allclose(first.stop, second.stop, atol=2e-3)


def test_end_points_respect_the_resolution():
    months = np.random.default_rng(0).integers(1, 73, 5000)
    for grid in (None, 20):
        assert (read(months, grid=grid)[0].ends % 1 == 0).all()
    assert read(months / 12, grid=72)[0].discrete


def test_part_of_a_period_counts_for_its_length():
    exposure = read(np.array([2.5, 17.5, 14, 31]), [0, 0, 0, 1], [0, 12.5, 4, 0], [10, 20, 30])[1]
    expected = [[0.25, 0, 0], [0, 0.5, 0], [0.6, 0.4, 0], [1, 1, 1]]
    np.testing.assert_allclose(exposure.by_period(3), expected, atol=1e-3)
    assert not exposure.event.any()


@pytest.mark.parametrize("origin", [0, 2000])
def test_a_grid_may_start_at_the_origin(origin):
    periods = read(origin + np.random.default_rng(0).uniform(0, 3, 99), grid=origin + np.arange(4))[
        0
    ]
    assert periods.edges.tolist() == [origin + k for k in range(4)]
    assert read(np.arange(99) % 4, grid=np.arange(4))[0].ends.tolist() == [0, 1, 2, 3]
    assert read(np.arange(99) % 3 + 1, grid=np.arange(4))[0].ends.tolist() == [1, 2, 3]
    assert read(np.arange(99) % 3 + 35, grid=np.arange(34, 38))[0].ends[0] == 34


def test_a_long_eventless_tail_has_its_own_period():
    time = np.random.default_rng(0).weibull(2, 1000) * 45
    assert read(np.r_[time, 9999], np.arange(1001) < 1000)[0].ends[-2:].tolist() == [
        time.max(),
        9999,
    ]


def test_no_period_marks_out_a_chance_run_of_events():
    """Under one true rate, the periods' own rates must scatter no more than Poisson counts do."""
    scores = []
    for seed in range(200):
        periods, exposure, _ = read(*simulate("flat", False, True, True, seed, 1000))
        events = np.bincount(exposure.period, exposure.event, len(periods.ends))
        due = exposure.by_period(len(events)).sum(0) * periods.widths / 30
        scores.append(np.mean(((events - due) ** 2 / due)[due > 5]))
    assert np.mean(scores) < 1 + Z * np.std(scores) / np.sqrt(len(scores))
