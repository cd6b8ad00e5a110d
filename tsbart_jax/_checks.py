"""Warning classes, and the checks of single arguments that every layer shares."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from tsbart_jax._types import Name


class DataWarning(UserWarning):
    """The data were used, but may not mean what you think."""


class SamplingWarning(UserWarning):
    """The draws exist, but may not represent the posterior that you want."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first line outside this package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def some(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, for a message."""
    values = list(values)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in values[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def as_text(value: Any) -> str:
    """A value for a label or a message. A float has six significant digits."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def refuse_rows(bad: Bool[np.ndarray, " row"], problem: str, remedy: str) -> None:
    """Raise if any row is bad, naming the first few by position."""
    if bad.any():
        raise ValueError(f"{problem} in rows {some(np.flatnonzero(bad))} (from 0). {remedy}")


def nearest(name: Name, names: Sequence[Any]) -> str:
    """A sentence that suggests the closest of `names`."""
    by_text = {str(other).lower(): other for other in names}
    matches = difflib.get_close_matches(str(name).lower(), by_text, n=1, cutoff=0.0)
    return f"The nearest match is {by_text[matches[0]]!r}." if matches else ""


def check_integer(name: str, value: Any, low: int, high: float = math.inf) -> None:
    """Require a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be an integer {allowed}; got {value!r}.")


def check_between(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> None:
    """Require a number strictly between `low` and `high`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not low < value < high:
        allowed = (
            "positive and finite" if (low, high) == (0, math.inf) else f"between {low} and {high}"
        )
        raise ValueError(f"{name} must be a number that is {allowed}; got {value!r}.")


def read_shares(shares: np.ndarray) -> np.ndarray:
    """Require the argument `q` to hold some probabilities."""
    if not len(shares) or ((shares <= 0) | (shares >= 1)).any():
        raise ValueError(f"q must hold shares between 0 and 1, such as 0.5; got {some(shares)}.")
    return shares


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    """Require one of a few strings, Booleans or None."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise ValueError(f"{name} must be one of {some(choices, 9)}; got {value!r}.")
