"""How a sum of forests moves when one column is swapped between rows, region by region.

Only the regions with a rule on that column can move. So the work for all the columns together is
that of visiting each region a few times, however many columns there are.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data.roles import Design
from tsbart_jax._data.target import Points
from tsbart_jax._model.forests import Forests
from tsbart_jax._posterior.regions import Regions, RegionSum, regions_of
from tsbart_jax._posterior.surface import Surface, Varying
from tsbart_jax._posterior.table_sum import TableSum

Numbers = Int[np.ndarray, " item"]


@dataclass(frozen=True)
class IndexedForest:
    """All the draws of one forest, with its steps listed by the columns that they depend on."""

    term: Varying
    regions: Regions
    phi: Float[np.ndarray, "point rank"]
    columns: Numbers  # sorted
    steps: Numbers  # the step of each entry in `columns`

    @staticmethod
    def of(term: Varying, forest: RegionSum, position: Points) -> "IndexedForest":
        """`forest` is the term's core."""
        regions = regions_of(Forests(*map(np.concatenate, zip(*forest.chains, strict=True))))
        of_condition = np.r_[-1, np.repeat(regions.rules[:, 0], 2)].astype(np.int64)
        columns, n_steps = of_condition[regions.conditions[regions.region]], len(regions.region)
        pairs = np.unique((columns * n_steps + np.arange(n_steps)[:, None])[columns >= 0])
        return IndexedForest(term, regions, term.basis(position), *np.divmod(pairs, n_steps))

    def steps_on(self, column: int) -> Numbers:
        """Those whose region has a rule on this row of the codes."""
        return self.steps[slice(*np.searchsorted(self.columns, [column, column + 1]))]

    def change(
        self, regions: Numbers, column: int, ours: Design, theirs: Design
    ) -> Float[np.ndarray, "region row"]:
        """What multiplies each region's step in each row after the swap, less that before it."""
        before, after = np.ones((2, len(regions), ours.n_rows), bool)
        for conditions in self.regions.conditions[regions].T:
            some = np.flatnonzero(conditions)
            rule, inside = np.divmod(conditions[some] - 1, 2)
            on, low, high = self.regions.rules[rule].T[..., None]
            low, width, inside = low.astype(ours.codes.dtype), high - low, inside[:, None] > 0
            width, swapped = width.astype(low.dtype), on[:, 0] == column
            holds = (ours.codes[on[:, 0]] - low <= width) == inside  # unsigned, so it wraps around
            before[some] &= holds
            holds[swapped] = (theirs.codes[column] - low[swapped] <= width[swapped]) == inside[
                swapped
            ]
            after[some] &= holds
        return (after.view(np.int8) - before.view(np.int8)) * self.term.multiplier(ours)


def forests_of(surface: Surface, position: Points) -> list[IndexedForest]:
    """The forests that are part of the mean."""
    pairs = ((term, term.core) for term in surface.varying)
    return [IndexedForest.of(t, core, position) for t, core in pairs if isinstance(core, RegionSum)]


@dataclass(frozen=True)
class Swaps:
    """Some rows, and the partner from which each takes a column."""

    forests: list[IndexedForest]
    smooth: list[TableSum]
    ours: Design
    theirs: Design
    n_draws: int

    def products(self, column: int) -> Float[np.ndarray, "point draw"]:
        """The sum over the rows of each draw's movement, times the mean movement over the draws."""
        mean, found = np.zeros((self.ours.n_rows, len(self.forests[0].phi))), []
        for forest in self.forests:
            steps = forest.steps_on(column)
            regions, local = np.unique(forest.regions.region[steps], return_inverse=True)
            change = forest.change(regions, column, self.ours, self.theirs)
            values = forest.regions.steps[steps]
            np.add.at(totals := np.zeros((len(regions), values.shape[1])), local, values)
            mean += change.T @ totals @ forest.phi.T / self.n_draws
            found.append((change, local, values @ forest.phi.T, forest.regions.draw[steps]))
        products, ours, theirs = np.zeros((self.n_draws, mean.shape[1])), self.ours, self.theirs
        moved = [
            (table[theirs.codes[column]] - table[ours.codes[column]], coefficients)
            for table, coefficients in (term.columns[column] for term in self.smooth)
        ]
        for change, coefficients in moved:
            mean += change @ coefficients.mean(1, keepdims=True)
        for change, coefficients in moved:
            products += coefficients.T @ (change.T @ mean)
        for change, local, curves, draw in found:
            np.add.at(products, draw, (change @ mean)[local] * curves)
        return products.T
