"""Step functions, as scikit-survival's scorers take them."""

from typing import Any

import numpy as np

from tsbart_jax._checks import some
from tsbart_jax._data.columns import Units
from tsbart_jax._data.table import read_vector
from tsbart_jax._outcomes.survival.periods import snapped


class _Steps:
    """`y[i]` from `x[i]` on, and `start` before the first."""

    def __init__(self, times: np.ndarray, y: np.ndarray, units: Units, start: float) -> None:
        self.x, self.y, self.a, self.b = units.present(times), y, 1.0, 0.0
        self._times, self._units, self._start = times, units, start

    @property
    def domain(self) -> tuple[Any, Any]:
        """The first and the last time that it takes."""
        return 0 if self._units.kind == "number" else self.x[0], self.x[-1]

    def __call__(self, x: Any) -> Any:
        """At one time, or at several."""
        times = snapped(read_vector(x, "x").complete("The time", self._units), self._times)
        if (late := times > self._times[-1]).any():
            raise ValueError(
                f"x must be at most {self.x[-1]}; got {some(self._units.present(times[late]))}."
            )
        values = np.r_[self._start, self.y][np.searchsorted(self._times, times, "right")]
        return values if np.ndim(x) else values[0]


def functions(times: np.ndarray, values: np.ndarray, units: Units, start: float) -> np.ndarray:
    """One for each row of `values`."""
    return np.array([_Steps(times, curve, units, start) for curve in values], object)
