"""A covariate's bins or levels, learned once and applied to every later table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, UInt

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import some, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column, Units
from tsbart_jax._data.labels import match
from tsbart_jax._data.text import check_identifier, check_levels
from tsbart_jax._stored import stored

MAX_BINS = 255
FEW_SHARED = 12  # values of a column, which a file without data still lists
SKETCH = 8192  # the most distinct values that one host sends to the others

EXTENT = (0, 0.05, 0.95, 1)
TAILS, FEW_FAR = 4.0, 0.05  # lengths of a column's tail; a share of a table's rows

Weights = Float[np.ndarray, " row"]


@stored("covariate", "name units cuts centres labels n_missing median_code extent")
@dataclass(frozen=True)
class Feature:
    """Codes start at 1. Missing is 0 in an ordered column, and the last level in a categorical.

    An ordered categorical has both labels and bins: a level's number is its place among the labels.
    """

    name: Any
    units: Units
    cuts: Float[np.ndarray, " cut"]
    centres: Float[np.ndarray, " bin"]  # a training value in each bin
    labels: list[str]
    n_missing: int
    median_code: int
    # Of numbers or dates in training: the lowest, the 5% and 95% quantiles, and the highest.
    extent: Float[np.ndarray, "4"] | None = None

    @property
    def categorical(self) -> bool:
        """Whether the codes are unordered."""
        return self.units.kind == "category" and not len(self.centres)

    @property
    def n_codes(self) -> int:
        """The highest code."""
        return len(self.labels) + (self.n_missing > 0) if self.categorical else len(self.centres)

    @property
    def usable(self) -> bool:
        """Whether any rule can split on it."""
        return self.n_codes + (self.n_missing > 0 and not self.categorical) > 1

    def numbers(self, column: Column) -> tuple[Float[np.ndarray, " row"], list[str]]:
        """An ordered column's values, and the levels that have no place in its order."""
        if not self.labels:
            return column.as_ordered().numbers("Column", self.units), []
        column = column.as_categories()
        lookup = np.array([*match(column.levels, self.labels), -1])
        positions = np.nan_to_num(column.values, nan=-1).astype(np.int64)
        places, labels = lookup[positions], column.labels
        novel = np.unique(positions[(places < 0) & (positions >= 0)])
        return np.where(places < 0, np.nan, places), [labels[i] for i in novel]

    def present(self, values: Float[np.ndarray, " point"]) -> Any:
        """The inverse of `numbers`."""
        if self.labels:
            return np.array(self.labels, object)[values.astype(np.int64)]
        return self.units.present(values)

    def far_values(self, column: Column) -> str | None:
        """A description of any values that lie far outside the training range.

        A value is far if it is half a range outside. New rows of a long-tailed column now and then
        are, so a few in a large table must also be well beyond the length of that tail.
        """
        if self.categorical or self.labels:
            return None
        if self.extent is not None:
            low, lower, upper, high = self.extent
        elif self.n_codes < MAX_BINS // 2:  # in an older file, but with a bin for each value
            low, lower, upper, high = np.quantile(self.centres, EXTENT)
        else:
            return None
        values, margin = self.numbers(column)[0], (high - low) / 2
        far = (values < low - margin) | (values > high + margin)
        past_tail = (values < low - TAILS * (lower - low)) | (
            values > high + TAILS * (high - upper)
        )
        if far.mean() <= FEW_FAR and not (far & past_tail).any():
            return None
        first, last = self.units.present(np.array([low, high]))
        shown = some(self.units.present(np.unique(values[far])), 3)
        return f"column {self.name!r} has {shown}, and its training range is {first} to {last}"

    def encode(self, column: Column) -> tuple[UInt[np.ndarray, " row"], str | None]:
        """The codes, and a description of any values that training never saw."""
        missing, novel = np.isnan(column.values), []
        if self.categorical:
            column = column.as_categories()
            lookup = [position + 1 for position in match(column.levels, self.labels)]
            lookup.append(self.n_codes if self.n_missing else 0)
            positions = np.where(missing, -1, column.values).astype(np.int64)
            codes = np.array(lookup)[positions]
            labels = column.labels
            novel = [labels[i] for i in np.unique(positions[(codes == 0) & ~missing])]
        else:
            values, novel = self.numbers(column)
            codes = np.searchsorted(self.cuts, values) + 1
            codes[np.isnan(values)] = 0 if self.n_missing else self.median_code
        found = [f"the levels {some(novel)}"] if novel else []
        found += ["missing values"] if missing.any() and not self.n_missing else []
        note = f"column {self.name!r} has {' and '.join(found)}" if found else None
        return codes.astype(np.min_scalar_type(self.n_codes)), note

    def without_data(self) -> "Feature":
        """With its cuts, but with no row's own value unless the column has only a few."""
        if self.labels or self.n_codes <= FEW_SHARED:
            return self
        edges = np.r_[2 * self.cuts[0] - self.cuts[1], self.cuts, 2 * self.cuts[-1] - self.cuts[-2]]
        extent = None if self.extent is None else coarsened(self.extent)
        centres = self.units.round_up(edges[:-1] + np.diff(edges) / 2)
        fits = len(centres) == self.n_codes and (centres <= edges[1:]).all()
        return replace(self, centres=centres if fits else edges[1:], extent=extent)

    def check_stored(self) -> None:
        """Each cut lies between the centres of its two bins, and no level is listed twice."""
        invariants.ascending(cuts=self.cuts, centres=self.centres)
        invariants.ascending(extent=self.extent, ties=True)
        invariants.shaped((max(len(self.centres) - 1, 0),), cuts=self.cuts)
        invariants.shaped((len(EXTENT),), extent=self.extent)
        between = (self.centres[:-1] <= self.cuts) & (self.cuts <= self.centres[1:])
        invariants.require(between.all(), f"the cuts of {self.name!r} are not between its values")
        invariants.require(len(set(self.labels)) == len(self.labels), "a level is listed twice")
        invariants.not_negative(n_missing=self.n_missing)
        in_range = 0 <= self.median_code <= max(self.n_codes, 1)
        invariants.require(in_range, f"the median of {self.name!r} is in no bin")


def learn_feature(column: Column, weight: Weights) -> Feature:
    """Levels in alphabetical order; one bin per value or, past 255 values, weighted quantiles."""
    present = ~np.isnan(column.values)
    n_missing = int(hosts.total((~present).sum()))
    units = agree_on_units(column)
    orders = hosts.gather(column.labels if column.ranked else [])
    order = orders[0] if all(other == orders[0] for other in orders) else []
    if units.kind == "category" and not order:
        check_levels(column)
        every = column.labels
        labels = hosts.union([every[i] for i in np.unique(column.values[present]).astype(int)])
        return Feature(column.name, units, np.empty(0), np.empty(0), labels, n_missing, 0)
    numbers = column.values if order else column.numbers("Column")
    values, mass = distribution(numbers[present], weight[present])
    check_identifier(column, len(values))
    if not len(values):
        return Feature(column.name, units, values, values, [], n_missing, 0)
    ends = np.arange(len(values)) if len(values) <= MAX_BINS else _quantiles(mass, MAX_BINS)
    cuts = values[ends[:-1]] / 2 + values[ends[:-1] + 1] / 2
    cuts = np.where(cuts < values[ends[:-1] + 1], cuts, values[ends[:-1]])  # neighbouring floats
    centres = values[(np.r_[0, ends[:-1] + 1] + ends) // 2]
    median_code = int(np.searchsorted(ends, _quantiles(mass, 2)[0])) + 1
    extent = None if order else np.quantile(values, EXTENT, weights=mass, method="inverted_cdf")
    return Feature(column.name, units, cuts, centres, order, n_missing, median_code, extent)


def coarsened(values: Float[np.ndarray, " value"]) -> Float[np.ndarray, " value"]:
    """Sorted values, rounded to about a hundredth of their range, and the two ends outwards."""
    step = 10.0 ** np.floor(np.log10(np.ptp(values) / 50))
    rounded = np.round(values / step)
    rounded[[0, -1]] = np.floor(values[0] / step), np.ceil(values[-1] / step)
    return step * rounded


def warn_of_far_values(notes: list[str | None]) -> None:
    """One warning for what `Feature.far_values` found in any number of columns."""
    if found := [note for note in notes if note]:
        more = f"; and so do {len(found) - 5:,} more columns" * (len(found) > 5)
        warn(
            f"Values far outside the data: {'; '.join(found[:5])}{more}. The model does not "
            "extrapolate: it treats each as the nearest end of the range, and its band does not "
            "widen. Check the column's units and its codes for missing values, or fit to data that "
            "cover these values."
        )


def agree_on_units(column: Column) -> Units:
    """The column's type on the hosts where it has any value."""
    units = column.units
    local = None if np.isnan(column.values).all() else [units.kind, units.dtype, units.time_zone]
    found = [Units(*other) for other in hosts.gather(local) if other] or [Units("number")]
    if len({other.kind for other in found}) > 1:
        kinds = some(other.kind for other in found)
        raise ValueError(
            f"Column {column.name!r} differs between hosts: {kinds}. Give it one type."
        )
    return found[0]


def distribution(
    values: Float[np.ndarray, " row"], weight: Weights
) -> tuple[Float[np.ndarray, " value"], Float[np.ndarray, " value"]]:
    """The distinct values of all hosts, with their weights. A host with many sends a sketch."""
    distinct = np.unique(values)
    mass = np.bincount(np.searchsorted(distinct, values), weight, len(distinct))
    if hosts.count() == 1:
        return distinct, mass
    if len(distinct) > SKETCH:
        ends = np.union1d(0, _quantiles(mass, SKETCH))
        distinct, mass = distinct[ends], np.diff(np.cumsum(mass)[ends], prepend=0)
    every, masses = map(np.concatenate, zip(*hosts.gather([distinct, mass]), strict=True))
    with hosts.sharing_rows(1):
        return distribution(every, masses)


def _quantiles(mass: Float[np.ndarray, " value"], n_bins: int) -> np.ndarray:
    """The last position of each of up to `n_bins` bins of about equal weight."""
    shares = np.arange(1, n_bins) / n_bins - 1e-12
    # Capping heavy values keeps one spike, such as a zero, from using up most of the bins.
    capped = mass if n_bins == 2 else np.minimum(mass, mass.sum() / n_bins)
    return np.union1d(np.searchsorted(np.cumsum(capped) / capped.sum(), shares), len(mass) - 1)
