"""The groups in predictions: a known group's curve, and the spread of new ones."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from tsbart_jax._data.roles import Design
from tsbart_jax._posterior.marginal import RandomCurves
from tsbart_jax._posterior.surface import Coefficients, Varying


@dataclass(frozen=True)
class GroupCurves(RandomCurves):
    """Each known group's departure from the mean."""

    chains: list[Float[np.ndarray, "kept group coefficient"]]  # departures from the mean
    kept: np.ndarray  # which of a chain's goes with each of its draws
    mark: str  # which has each row's group

    def fill(self, design: Design, out: Coefficients) -> None:
        """Group 0, the unknown, has zeros."""
        group = design.marks[self.mark]
        departures = np.concatenate([chain[:, group][self.kept] for chain in self.chains])
        out[:, :-1] = departures.transpose(1, 2, 0)
        out[:, -1] = (group == 0)[:, None]

    def split(self, column: int) -> tuple[Varying, None]:
        """It depends on no covariate."""
        return self, None
