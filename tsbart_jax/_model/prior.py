"""The prior's settings."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between, check_choice
from tsbart_jax._stored import stored

# A level's or a shape's scale over tau0 has the density s^(2 a - 1) / (1 + s^2)^(a + 1/2), from
# LEAST on. At a = 1/2 that is the half-Cauchy, which has too little mass near zero for a part that
# does nothing to be switched off.
SPIKE, LEAST = 0.0625, 1e-5
# With `sparse`, a column's weight is its Dirichlet share plus FLOOR over the number of columns, so
# that none is ever lost. The concentration over that number lies between these two.
FLOOR, CONCENTRATIONS = 0.002, (1e-4, 20.0)


def draw_weights(rng: np.random.Generator, n_draws: int, n_columns: int) -> np.ndarray:
    """Linero's prior: concentration / (concentration + columns) is Beta(1/2, 1)."""
    share = rng.uniform(*np.sqrt([own / (1 + own) for own in CONCENTRATIONS]), n_draws) ** 2
    return (
        np.array([rng.dirichlet([own / (1 - own)] * n_columns) for own in share])
        + FLOOR / n_columns
    )


def draw_scales(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """From that density."""
    least = special.betainc(SPIKE, 0.5, LEAST**2)
    share = special.betaincinv(SPIKE, 0.5, rng.uniform(least, 1 - 1e-7, shape))
    return np.sqrt(share / (1 - share))


@stored("prior", "base power nu q sigma tau0 learn_eta learn_level sparse")
@dataclass(frozen=True, kw_only=True)
class Prior:
    """Hyperparameters, with the paper's values as defaults but for the last two.

    Parameters
    ----------
    base, power
        A node at depth d splits with probability `base * (1 + d) ** -power`.
    nu, q, sigma
        The regressor's noise variance has a scaled inverse chi-squared prior with `nu` degrees of
        freedom, which puts probability `q` on a standard deviation below `sigma`. By default
        `sigma` is that of the residuals of a linear fit.
    tau0
        The scale of the prior on eta, the standard deviation of the forest; without `learn_level`,
        its median. By default the standard deviation of the response, or 1 on the probit scale.
    learn_eta
        If false, eta is fixed at `tau0`.
    learn_level
        If true, and eta is learned, a leaf's level and its shape have an eta each.
    sparse
        If true, the chance of splitting on each column is learned. By default as `learn_level`, so
        that `learn_level=False` is the paper's prior.
    """

    __module__ = "tsbart_jax"  # pickles name it by its public name

    base: float = 0.95
    power: float = 2.0
    nu: float = 3.0
    q: float = 0.9
    sigma: float | None = None
    tau0: float | None = None
    learn_eta: bool = True
    learn_level: bool = True
    sparse: bool | None = None

    def __post_init__(self) -> None:
        for name, high in [("base", 1), ("q", 1), ("nu", math.inf)]:
            check_between(f"Prior's {name}", getattr(self, name), 0, high)
        for name, exempt in [("power", 0), ("sigma", None), ("tau0", None)]:
            if getattr(self, name) != exempt:
                check_between(f"Prior's {name}", getattr(self, name))
        if self.sparse is None:
            object.__setattr__(self, "sparse", self.learn_level)
        for name in ("learn_eta", "learn_level", "sparse"):
            check_choice(f"Prior's {name}", getattr(self, name), [True, False])
