"""The settings of a treatment."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

from tsbart_jax._checks import check_between, check_integer
from tsbart_jax._planning.settings import Settings
from tsbart_jax._stored import stored


@stored("treatment", "column treated propensity kappa n_trees")
@dataclass(frozen=True)
class Treatment:
    """A column of two values, whose effect gets a forest of its own.

    Parameters
    ----------
    column : str or int
        Its name or position in `X`.
    treated : optional
        The treated value. It is needed unless the column is 0/1 or Boolean.
    propensity : str, int or float, optional
        The chance of being treated: a column of `X`, or a float for a trial. None estimates it.
    kappa : float, optional
        The effect's own. By default it is the model's.
    n_trees : int, default 50
        The size of the effect's forest.

    Examples
    --------
    >>> trial = Treatment("arm", treated="drug", propensity=0.5)
    """

    __module__ = "tsbart_jax"

    column: Any
    _: KW_ONLY
    treated: Any = None
    propensity: Any = None
    kappa: float | None = None
    n_trees: int = 50

    def __post_init__(self) -> None:
        check_integer("Treatment's n_trees", self.n_trees, 1)
        if self.kappa is not None:
            check_between("Treatment's kappa", self.kappa)
        if is_chance(self.propensity):
            check_between(f"The propensity of the treatment {self.column!r}", self.propensity, 0, 1)


@dataclass(kw_only=True, eq=False, repr=False)
class TreatmentSettings(Settings):
    """A column, or a `Treatment`."""

    treatment: Any = None


def is_chance(propensity: Any) -> bool:
    """An integer is a column's position."""
    return isinstance(propensity, numbers.Real) and not isinstance(propensity, numbers.Integral)


def treatment_of(setting: Any) -> Treatment | None:
    """From a column, or a `Treatment`."""
    return setting if isinstance(setting, Treatment | None) else Treatment(setting)
