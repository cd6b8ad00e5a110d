"""The baseline's terms."""

import numpy as np

from tsbart_jax._data.rows import Rows
from tsbart_jax._data.schema import Points
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._model import baseline
from tsbart_jax._terms.base import Term
from tsbart_jax._terms.fixed import FixedTerm


def normal_baseline(settings: Settings, rows: Rows, y: Points) -> tuple[dict[str, Term], Points]:
    """From all hosts' totals at each knot. Also gives the fixed part, for each row."""
    sums = [np.bincount(rows.knot, rows.weight * y**k, len(rows.knots)) for k in (0, 1)]
    weight, total = rows.peers.sum(sums)
    squares = float(rows.peers.sum(rows.weight @ (y - (total / weight)[rows.knot]) ** 2))
    form = settings.baseline == "smooth", bool(rows.target.axis.period)
    curve = baseline.gaussian_baseline(rows.knots, weight, total / weight, squares, *form)
    return {"offset": FixedTerm(curve)}, curve(rows.position)


def probit_baseline(
    settings: Settings, rows: Rows, trials: Points, events: Points
) -> tuple[dict[str, Term], Points]:
    """From the counts at each knot. Also gives the fixed part there."""
    form = settings.baseline == "smooth", bool(rows.target.axis.period)
    curve = baseline.probit_baseline(rows.knots, trials, events, *form)
    return {"offset": FixedTerm(curve)}, curve(rows.knots)
