"""How much each column matters: how far the latent moves when it is swapped for another row's.

Every draw has trees that split on idle columns by chance, so each draw's own movement is well
above zero for every column. What is measured is therefore the movement of the posterior mean, in
which chance cancels. A draw's value is its movement along that one, so that the values average to
the mean's, and the band of an idle column reaches zero.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from tsbart_jax._data.roles import Design
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.weights import read_weights
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.table_sum import TableSum
from tsbart_jax._reports import swaps
from tsbart_jax._results.curves import Curves
from tsbart_jax._types import TableLike, VectorLike

N_DRAWS = 200  # about so many are used, evenly spaced
FEWEST_PAIRS, MOST_PAIRS = 1000, 5000  # of rows


class Quantity:
    """What moves when a column is swapped. Here it is the latent, and a subclass has another."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.name, self.is_latent = posterior, "importance", True
        self.assumed: list[str] = []  # marks that it sets itself, and so does not read or swap

    def prepared(self, rows: Design) -> Design:
        """The rows, with any marks that `values` needs."""
        return rows

    def values(self, rows: Design, latents: Any, faster: Any) -> np.ndarray:
        """As (row, point, draw), given the function from coefficients to latent curves."""
        return np.asarray(latents(self.posterior.surface.coefficients(rows, faster)))


def importance(
    quantity: Quantity,
    X: TableLike,
    grid: VectorLike | None,
    band: Band,
    sample_weight: VectorLike | None,
) -> Curves:
    """A curve for each column of `X`."""
    posterior = quantity.posterior
    schema, surface = posterior.schema, posterior.surface
    table, points = Table(X), posterior.any_points(grid)
    design = schema.design(table, target_optional=True, assumed=quantity.assumed)
    rows, partners = (design.take(each) for each in _pairs(read_weights(table, sample_weight)))
    rows, latents = quantity.prepared(rows), posterior.along(points)
    columns = _swappable(schema, table, quantity.assumed)
    # Where the latent is a plain sum, a covariate moves only the regions that have a rule on it.
    usable, follows = list(schema.usable), any(each.source is None for each in schema.derived)
    follows |= any(role.follows_covariates for role in schema.roles.values())
    additive = quantity.is_latent and posterior.is_additive(design) and not follows
    by_region = {c: usable.index(p) for c, p in columns.items() if additive and p in usable}
    columns = {column: position for column, position in columns.items() if column not in by_region}
    forests = swaps.forests_of(surface, posterior.positions(points)) if by_region else []
    smooth = [term for term in surface.varying if isinstance(term, TableSum)]
    parts, width = surface.parts_for(rows.n_rows * len(columns)), posterior.width(points)

    def of_block(block: slice) -> Float[np.ndarray, "column point draw"]:
        """The sum over the rows of each draw's movement times the mean movement."""
        products = np.zeros((len(table.names), len(points), surface.n_draws))
        sums = swaps.Swaps(forests, smooth, rows.take(block), partners.take(block), surface.n_draws)
        for column, code_row in by_region.items():
            products[column] = sums.products(code_row)
        pieces = surface.pieces(block.stop - block.start, max(width // 8, 1))
        for piece in pieces if columns else ():
            ours, theirs = rows.take(block).take(piece), partners.take(block).take(piece)
            before = quantity.values(ours, latents, parts)
            for column, position in columns.items():
                moved = quantity.values(_swap(schema, ours, theirs, position), latents, parts)
                moved -= before
                products[column] += np.einsum("rp,rpd->pd", moved.mean(-1), moved)
        return products

    products: Any = sum(surface.blocks(rows.n_rows, of_block))
    size = np.sqrt(np.maximum(products.mean(-1, keepdims=True) * rows.n_rows, 1e-300))
    summary = band.summarise(posterior.link.unit * products / size).clip(0)
    labels = replace(
        posterior.labels(
            table, f"{quantity.name}, {posterior.link.name.format(posterior.quantity)}"
        ),
        rows=np.array(table.names if table.named else range(len(table.names)), object),
        row_names=None,
        column="column",
        ranked=True,
        timeline=posterior.timeline(points),
    )
    return posterior.result(summary, points, labels)


def _pairs(weight: Float[np.ndarray, " row"]) -> list[Int[np.ndarray, " pair"]]:
    """Rows in proportion to their weights, by systematic sampling, and a shuffle of them."""
    if (n_rows := int(np.count_nonzero(weight))) < 2:
        raise ValueError(
            "importance swaps values between rows, but X has only one that counts. Pass the "
            "training rows, or others like them."
        )
    n_pairs = min(n_rows * -(-FEWEST_PAIRS // n_rows), MOST_PAIRS)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(weight))  # lest the sample keep step with a panel's visits
    steps = (np.arange(n_pairs) + 0.5) / n_pairs * weight.sum()
    rows = order[np.searchsorted(np.cumsum(weight[order]), steps)]
    return [rows, rng.permutation(rows)]


def _swappable(schema: Schema, table: Table, assumed: list[str]) -> dict[int, int]:
    """The columns that the latent depends on: their training positions, by their place in X."""
    match, used = schema.match(table, target_optional=True), set(schema.usable)
    used |= {
        role.position
        for mark, role in schema.roles.items()
        if role.in_curves and not role.clusters and mark not in assumed
    }
    used |= {each.source for each in schema.derived if each.source is not None}
    positions = match.present()
    if match.by_name:
        positions = [schema.names.index(n) if n in schema.names else -1 for n in table.names]
    return {column: position for column, position in enumerate(positions) if position in used}


def _swap(schema: Schema, ours: Design, theirs: Design, position: int) -> Design:
    """Our rows with one of their columns. A column that is derived from others follows them."""
    for mark, role in schema.roles.items():
        if position == role.position:
            return Design(ours.codes, ours.marks | {mark: theirs.marks[mark]})
    row = [*schema.usable, *(each.source for each in schema.derived)].index(position)
    return schema.changed(ours, row, theirs.codes[row])
