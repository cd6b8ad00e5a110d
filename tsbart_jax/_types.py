"""The types of users' arguments. pandas and Polars objects count as array-like."""

import datetime
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # Matplotlib is optional
    from matplotlib.axes import Axes as Axes
else:
    Axes = object

TableLike: TypeAlias = ArrayLike | Iterable[Iterable[object]]
VectorLike: TypeAlias = ArrayLike | Iterable[object] | datetime.date | datetime.timedelta
Name: TypeAlias = Hashable  # of a column, a class or a cause; a column may go by its position
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
