"""Centile curves of a new response, and where a measurement lies among them."""

from dataclasses import replace

import numpy as np

from tsbart_jax._checks import read_shares
from tsbart_jax._data.table import NUMBER, Table, read_response, read_vector
from tsbart_jax._outcomes.continuous.posterior import ContinuousPosterior, warn_without_precisions
from tsbart_jax._posterior.bands import N_STATISTICS, Band
from tsbart_jax._posterior.surface import Coefficients
from tsbart_jax._results.curves import Effects
from tsbart_jax._types import TableLike, VectorLike

REMEDY = "For a row with its own precision, divide its distance from the mean accordingly"


def centiles(
    posterior: ContinuousPosterior, X: TableLike, q: VectorLike, grid: VectorLike | None, band: Band
) -> Effects:
    """Each draw gives whole curves, which cannot cross. So neither can their summaries."""
    warn_without_precisions(posterior, REMEDY)
    shares = read_shares(read_vector(q, "q").complete("The argument", NUMBER))
    table, points, surface = Table(X), posterior.grid(grid), posterior.surface
    design = posterior.schema.design(table, target_optional=True)
    laws, known = posterior.laws_along(design, points), dict[bytes, np.ndarray]()

    def of_rows(coefficients: Coefficients, rows: slice) -> np.ndarray:
        found = []
        for law in laws(coefficients, rows):
            # The errors' quantiles take a search, and rows in the same arm have the same ones.
            key = b"" if law.shape is None else law.shape[:, :1].tobytes()
            if np.any(law.between) or (errors := known.get(key)) is None:
                errors = law.error_quantiles(shares)
                if not np.any(law.between) and len(known) < 16:
                    known[key] = errors
            found.append(band.summarise(posterior.link.mean(law.centre + law.scale * errors)))
        return np.array(found)

    shape = len(shares), len(points), N_STATISTICS
    summary = surface.collect(design, of_rows, shape, len(shares) * len(points))
    mean, lower, upper, median = np.moveaxis(summary, -1, 0).copy()
    labels = replace(posterior.labels(table, posterior.quantity), column="q", chart="centiles")
    shown = posterior.target.units.present(points.copy())
    return Effects(shares, shown, mean, lower, upper, labels, median)


def z_scores(posterior: ContinuousPosterior, X: TableLike, y: VectorLike) -> np.ndarray:
    """Under each row's predictive distribution."""
    warn_without_precisions(posterior, REMEDY)
    table, scale = Table(X), posterior.scale
    design, position = posterior.locate(table)
    response = (read_response(table, y).values - scale.centre) / scale.spread
    laws = posterior.laws(design, position)
    return posterior.surface.collect(
        design, lambda c, rows: laws(c, rows).normal_score(response[rows]), (), posterior.n_parts
    )
