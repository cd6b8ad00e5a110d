"""The law of skewed errors: a ladder of normals, whose means and widths grow together.

It is close to a log-normal, and has a mean of 0 and a variance of 1 whatever its two parameters.
Given each row's rung, the errors are normal, so the trees need no new sampler.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.treatment.exposure import ARM, exposure_in
from tsbart_jax._data.schema import Schema
from tsbart_jax._model.axis import Points
from tsbart_jax._stored import stored

RUNGS = np.linspace(-2.6, 4, 12)
SHARES = np.exp(-(RUNGS**2) / 2) / np.exp(-(RUNGS**2) / 2).sum()
MOST_LEAN = 0.98  # the share of the standard deviation that the rungs' means can have
N_COSINES, COSINE_SD = 4, 0.5  # cosine j has this prior sd, over j
CENTRES = (0.0, -1.0)  # of the priors of the two parameters


def ladder(xp: Any, lean: Any, growth: Any) -> tuple[Any, Any]:
    """The rungs' means and the logs of their sds, on a new first axis, in NumPy or in JAX.

    `lean` sets the side and the degree of the skew, and `growth` how heavy its tail is.
    """
    rungs, shares = (a.astype(lean.dtype).reshape(-1, *[1] * lean.ndim) for a in (RUNGS, SHARES))
    share, logs = MOST_LEAN * xp.tanh(lean), rungs * (1 + xp.tanh(growth / 2))[None]
    excess = xp.expm1(logs)
    mean = (shares * excess).sum(0)
    variance = (shares * (excess - mean[None]) ** 2).sum(0) + 1e-20
    of_all = xp.log((1 - share**2) / (variance + (1 + mean) ** 2)) / 2
    return (share / xp.sqrt(variance))[None] * (excess - mean[None]), logs + of_all[None]


@stored("shape basis", "knots places periodic")
@dataclass(frozen=True)
class ShapeBasis:
    """The functions of the target on which the ladder's parameters depend."""

    knots: Float[np.ndarray, " knot"]
    places: Float[np.ndarray, " knot"]  # the mean of each knot's rank and its value, from 0 to 1
    periodic: bool

    @staticmethod
    def of(knots: Points, mass: Points, periodic: bool) -> "ShapeBasis":
        """From the weight of the rows at each knot."""
        both = knots, np.cumsum(mass) - mass / 2
        return ShapeBasis(knots, np.mean([(a - a[0]) / np.ptp(a) for a in both], 0), periodic)

    def __call__(self, position: Points) -> Float[np.ndarray, "function point"]:
        """A constant and the cosines, scaled so that their coefficients are standard normal."""
        order = np.arange(1, N_COSINES + 1)[:, None]
        if self.periodic:
            angles = 2 * np.pi * ((order + 1) // 2) * position - np.pi / 2 * (order % 2)
        else:
            angles = np.pi * order * np.interp(position, self.knots, self.places)
        return np.vstack([np.ones(len(position)), COSINE_SD / order * np.cos(angles)])

    def check_stored(self) -> None:
        """Each knot has a place."""
        invariants.ascending(knots=self.knots, places=self.places, ties=True)
        invariants.shaped(self.knots.shape, places=self.places)


def of_treatment(
    schema: Schema, marks: dict[str, np.ndarray], shape: tuple[int, ...]
) -> Float[np.ndarray, "function *row"]:
    """The functions of any treatment on which the errors' spread and shape depend."""
    exposure = exposure_in(schema)
    return np.zeros((0, *shape)) if exposure is None else exposure.lines(marks[ARM])
