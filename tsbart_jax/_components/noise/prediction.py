"""The variance forest in predictions."""

from dataclasses import dataclass

import numpy as np

from tsbart_jax._components.treatment.exposure import ARM, as_codes
from tsbart_jax._data.roles import Design
from tsbart_jax._posterior.surface import Coefficients, Surface, Varying


def with_arm(codes: np.ndarray, marks: dict[str, np.ndarray]) -> np.ndarray:
    """With any treatment as a first column."""
    if ARM not in marks:
        return codes
    return np.concatenate([as_codes(marks[ARM][None]).astype(codes.dtype), codes])


@dataclass(frozen=True)
class NoiseSum(Varying):
    """Its one coefficient is part of log sigma, and its basis is zero."""

    forest: Varying

    def fill(self, design: Design, out: Coefficients) -> None:
        """The forest's sum in each row, which may depend on the row's arm."""
        self.forest.fill(Design(with_arm(*design), {}), out)

    def mean(self, design: Design, n_draws: int) -> np.ndarray:
        """No mean needs it."""
        return np.zeros((design.n_rows, 1))

    def split(self, column: int) -> tuple[None, None]:
        """No curve needs it."""
        return None, None


def forests_log_sd(surface: Surface, coefficients: Coefficients) -> np.ndarray | float:
    """As (row, draw), or 0 if there is no variance forest."""
    ends = np.cumsum([term.rank for term in surface.varying])
    pairs = zip(surface.varying, ends, strict=True)
    return sum((coefficients[:, end - 1] for term, end in pairs if isinstance(term, NoiseSum)), 0.0)
