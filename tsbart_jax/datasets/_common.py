"""What every generator returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Simulation:
    """Synthetic data as pandas objects, ready for `fit(X, y)`.

    Attributes
    ----------
    X, y : DataFrame or Series
        The covariates and the outcomes.
    grid : ndarray
        The target's values, or the periods' ends.
    truth : callable
        `truth(X)` gives the true mean of any rows like `X`, (row,), or for survival data their true
        hazards, (row, period).
    """

    X: Any
    y: Any
    grid: np.ndarray
    truth: Callable[[Any], np.ndarray]
