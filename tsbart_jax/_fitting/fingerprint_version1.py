"""The fingerprint by which a checkpoint of format version 1 knows its data."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from tsbart_jax._data.columns import read_column
from tsbart_jax._data.rows import Data
from tsbart_jax._data.table import read_outcome
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._outcomes.classes.reading import class_numbers
from tsbart_jax._outcomes.survival.follow_up import read_follow_up
from tsbart_jax._outcomes.survival.outcome import Survival
from tsbart_jax._storage import archive
from tsbart_jax._storage.version1 import DIGEST, RECORDS
from tsbart_jax._stored import KINDS


def old_fingerprint(fit: Fit, data: Data, kernel: list[Any]) -> str:
    """As version 1 took it: of the data as the fit's own bins, axis and periods see them."""
    table, kept, axis, outcome = data.table, data.kept, fit.target.axis, fit.outcome
    if table.names != fit.schema.names or data.further.get("subject") is not None:
        return ""
    if isinstance(outcome, Survival):
        follow_up = read_follow_up(table, data.y, data.further.get("entry")).take(kept)
        start, stop, _, event = outcome.periods.exposure(follow_up)
        observed = [start.astype(np.int64), stop.astype(np.int64), event, outcome.periods.edges]
    else:
        assert fit.schema.target is not None
        y, t = read_outcome(table, data.y).take(kept), table.column(fit.schema.target).values[kept]
        classes = getattr(outcome, "classes", None)
        observed = [y.values] if classes is None else [1.0 * class_numbers(y, classes), classes]
        observed += [axis.position(t), np.array([axis.low, axis.high])]
    rows = fit.schema.encode(fit.schema.match(table), kept), data.weight[kept], data.n_shards
    return _digest([fit.schema, fit.target.name, *rows, *observed, *kernel])


def _digest(items: list[Any]) -> str:
    arrays: list[np.ndarray] = []
    names = {kind: (name, fields.split()) for name, (kind, fields) in RECORDS.items()}

    def encode(value: Any) -> Any:
        if isinstance(value, datetime.date | datetime.timedelta):
            column = read_column(np.array([value], object), "value")
            value = column.units.restore(column.values)[0]
        if isinstance(value, np.generic):
            return {"scalar": encode(np.asarray(value))}
        if isinstance(value, list | tuple):
            each = [encode(item) for item in value]
            return each if isinstance(value, list) else {"tuple": each}
        if dataclasses.is_dataclass(value):
            kind, members = KINDS[type(value)]
            name, fields = names[kind]
            pairs = [(field.split(":")[0], members[field.split(":")[-1]]) for field in fields]
            return {"type": name, "dict": {old: encode(getattr(value, new)) for old, new in pairs}}
        if not isinstance(value, np.ndarray):
            return value
        if value.dtype == object:
            return {"objects": encode(value.tolist())}
        arrays.append(value)
        return {"array": len(arrays) - 1, "dtype": value.dtype.str, "shape": list(value.shape)}

    return DIGEST + archive.digest(encode(items), arrays)
