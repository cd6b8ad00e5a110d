"""The settings of a treatment."""

import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from tsbart_jax._checks import check_between, check_choice, check_integer
from tsbart_jax._planning.settings import Settings
from tsbart_jax._stored import stored


@stored("treatment", "column treated propensity kappa n_trees control dose")
@dataclass(frozen=True)
class Treatment:
    """A column whose effect is wanted: two arms, several arms, or a dose.

    Parameters
    ----------
    column : str or int
        Its name or position in `X`.
    treated : optional
        Of two arms, the treated one. It or `control` is needed unless the column is 0/1 or Boolean.
    control : optional
        The arm that the others are compared with, which is needed beyond two. For a dose it is the
        reference value, by default the median. It changes the results, and not the fit.
    dose : bool, default False
        Whether the column is a number, in which the effect is smooth.
    propensity : str, int, float or dict, optional
        For two arms, the chance of being treated: a column of `X`, or a float for a trial. For
        more, a dict from each arm to such a column or float. For a dose, a column that has its
        expectation given the covariates. None estimates it.
    kappa : float, optional
        The effect's own. By default it is the model's.
    n_trees : int, default 50
        The number of trees by which an effect may differ between rows.

    Examples
    --------
    >>> trial = Treatment("arm", treated="drug", propensity=0.5)
    >>> diets = Treatment("diet", control="barley")
    >>> heat = Treatment("temperature", dose=True, control=20)
    """

    __module__ = "tsbart_jax"

    column: Any
    _: KW_ONLY
    treated: Any = None
    propensity: Any = None
    kappa: float | None = None
    n_trees: int = 50
    control: Any = None
    dose: bool = False

    def __post_init__(self) -> None:
        check_integer("Treatment's n_trees", self.n_trees, 1)
        if self.kappa is not None:
            check_between("Treatment's kappa", self.kappa)
        check_choice("Treatment's dose", self.dose, [False, True])
        if by_arm := isinstance(self.propensity, Mapping):
            object.__setattr__(self, "propensity", dict(self.propensity))
        if self.dose and (self.treated is not None or by_arm or is_chance(self.propensity)):
            raise ValueError(
                f"The dose {self.column!r} has no arms, so it takes no treated= and no chances. "
                "Give its reference value as control=, and as propensity= only a column that has "
                "its expectation. For a randomised dose, leave that out."
            )
        for chance in filter(is_chance, self.propensity.values() if by_arm else [self.propensity]):
            check_between(f"The propensity of the treatment {self.column!r}", chance, 0, 1)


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
