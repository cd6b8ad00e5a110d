"""How rows count in an average: as they are, or as a sample from a population."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._checks import check_choice
from tsbart_jax._data.table import Table
from tsbart_jax._data.weights import read_weights
from tsbart_jax._types import VectorLike

FEWEST_GROUPS = 10  # with fewer, they are taken as the whole population's, and rows are resampled


@dataclass(frozen=True)
class Averaging:
    """With `unit`, each draw weighs the rows afresh: the Bayesian bootstrap (Rubin, 1981).

    The rows of one unit share a gamma variable, whose shape is the unit's number of `copies`.
    """

    weight: Float[np.ndarray, " row"]
    unit: Int[np.ndarray, " row"] | None = None
    copies: Float[np.ndarray, " row"] | None = None

    @staticmethod
    def of(
        table: Table,
        clusters: list[np.ndarray],
        sample_weight: VectorLike | None,
        population: bool,
        weight_type: str,
    ) -> "Averaging":
        """Known groups are resampled whole, and otherwise single rows."""
        check_choice("population", population, [False, True])
        weight = read_weights(table, sample_weight)
        if not population:
            return Averaging(weight)
        rows, once = np.arange(table.n_rows), np.ones(table.n_rows)
        columns = [marks.astype(np.int64) for marks in clusters]
        sizes = [len(np.unique(group[group > 0])) for group in columns]
        if enough := [size for size in sizes if size >= FEWEST_GROUPS]:
            group = columns[sizes.index(min(enough))]  # the outermost
            return Averaging(weight, np.where(group > 0, len(rows) + group, rows), once)
        counts = weight_type == "frequency" and not (weight % 1).any()
        return Averaging(weight, rows, np.maximum(weight, 1) if counts else once)

    def take(self, rows: np.ndarray | slice) -> "Averaging":
        """Some of the rows."""
        unit, copies = (None if a is None else a[rows] for a in (self.unit, self.copies))
        return Averaging(self.weight[rows], unit, copies)

    def by_draw(self, n_draws: int) -> Float[np.ndarray, "row #draw"]:
        """A row's weights depend on its unit alone, so the order of the work changes none."""
        if self.unit is None or self.copies is None:
            return self.weight[:, None]
        gammas = [
            np.random.default_rng(unit).standard_gamma(copies, n_draws) / copies
            for unit, copies in zip(self.unit, self.copies, strict=True)
        ]
        return self.weight[:, None] * gammas
