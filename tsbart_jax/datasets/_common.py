"""What every generator returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Simulation:
    """Synthetic data as pandas objects, ready for `fit(X, y)`.

    `truth(X)` gives the true mean of any rows like `X`, (row,), or for survival data their true
    hazards in the periods that end at `grid`, (row, period).
    """

    X: Any
    y: Any
    grid: np.ndarray
    truth: Callable[[Any], np.ndarray]
