"""The prior's settings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from tsbart_jax._checks import check_between, check_choice
from tsbart_jax._stored import stored

# The level's scale over tau0 has the density s^(2 a - 1) / (1 + s^2)^(a + 1/2), from LEAST on. At
# a = 1/2 that is the half-Cauchy, which has too little mass near zero to switch an idle term off.
# The shape's scale over the level's has the density s^(2 b - 1), from LEAST to 1. So curves range
# from pure shifts to the kernel's own, and kappa is the most crossings that are expected.
LEVEL_SPIKE, SHAPE_SPIKE, LEAST = 0.25, 0.125, 1e-5  # a and b
# With `sparse`, a column's weight is its Dirichlet share plus FLOOR over the number of columns, so
# that none is ever lost. The concentration over that number lies between these two.
FLOOR, CONCENTRATIONS = 0.002, (1e-4, 20.0)
# With `adaptive`, a tree's half-Cauchy scales are cut at these, unless its forest cuts them lower.
NARROWEST_TREE, WIDEST_TREE = 1e-3, 1e3


def band_members(bands: Sequence[int], rank: int) -> np.ndarray:
    """Which coefficients each band has, as (band, rank). `bands` lists where they start."""
    starts = [start for start in bands if start < rank]
    band = np.searchsorted(starts, np.arange(rank), "right") - 1
    return band == np.arange(len(starts))[:, None]


def draw_tree_scales(
    rng: np.random.Generator, shape: tuple[int, ...], members: np.ndarray, widest: float
) -> np.ndarray:
    """For each coefficient of an array of trees of this shape."""
    low, high = np.arctan([NARROWEST_TREE, widest])
    angles = rng.uniform(low, high, (*shape, len(members)))
    return np.tan(angles) @ members + ~members.any(0)


def draw_weights(rng: np.random.Generator, n_draws: int, n_columns: int) -> np.ndarray:
    """Linero's prior: concentration / (concentration + columns) is Beta(1/2, 1)."""
    low, high = (math.sqrt(limit / (1 + limit)) for limit in CONCENTRATIONS)
    share = rng.uniform(low, high, n_draws) ** 2
    return (
        np.array([rng.dirichlet([each / (1 - each)] * n_columns) for each in share])
        + FLOOR / n_columns
    )


def draw_scales(rng: np.random.Generator, n_draws: int) -> np.ndarray:
    """The level's and the shape's, over tau0: (draw, 2)."""
    least = special.betainc(LEVEL_SPIKE, 0.5, LEAST**2)
    share = special.betaincinv(LEVEL_SPIKE, 0.5, rng.uniform(least, 1 - 1e-7, n_draws))
    ratio = rng.uniform(LEAST ** (2 * SHAPE_SPIKE), 1, n_draws) ** (0.5 / SHAPE_SPIKE)
    return np.sqrt(share / (1 - share))[:, None] * np.c_[np.ones(n_draws), ratio]


@stored("prior", "base power nu q sigma tau0 learn_eta learn_level sparse adaptive smooth")
@dataclass(frozen=True, kw_only=True)
class Prior:
    """Hyperparameters, which default to the paper's but for `learn_level`, `adaptive` and `smooth`.

    Parameters
    ----------
    base, power : float, default 0.95 and 2
        A node at depth d splits with probability `base * (1 + d) ** -power`.
    nu, q, sigma : float, default 3, 0.9 and None
        The regressor's noise variance has a scaled inverse chi-squared prior with `nu` degrees of
        freedom, which puts probability `q` on a standard deviation below `sigma`. By default
        `sigma` is that of the residuals of a linear fit.
    tau0 : float, optional
        The scale of the prior on eta, the standard deviation of the forest; without `learn_level`,
        its median. By default the standard deviation of the response, or 1 on the probit scale.
    learn_eta : bool, default True
        If false, eta is fixed at `tau0`.
    learn_level : bool, default True
        If true, and eta is learned, a leaf's level and its shape have an eta each.
    sparse : bool, default False
        If true, the chance of splitting on each column is learned.
    adaptive : bool or "auto", default "auto"
        If true, trees may depart from the shared smoothness: each has a heavy-tailed scale for
        its shape, and a small rough forest is added. "auto" is true unless kappa is tuned, the
        kernel is not the default, or `learn_level` or `learn_eta` is false.
    smooth : bool or "auto", default "auto"
        If true, each column also has a line and a smooth bend beside the trees, with a horseshoe
        prior. "auto" is true unless `adaptive`, `learn_level` or `learn_eta` is false. In
        `tsbart_jax.mcmc` and the NumPyro term, "auto" is false.

    Examples
    --------
    >>> Prior(sparse=True).base
    0.95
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
    sparse: bool = False
    adaptive: bool | str = "auto"
    smooth: bool | str = "auto"

    def __post_init__(self) -> None:
        for name, high in [("base", 1), ("q", 1), ("nu", math.inf)]:
            check_between(f"Prior's {name}", getattr(self, name), 0, high)
        for name, exempt in [("power", 0), ("sigma", None), ("tau0", None)]:
            if getattr(self, name) != exempt:
                check_between(f"Prior's {name}", getattr(self, name))
        for name in ("learn_eta", "learn_level", "sparse"):
            check_choice(f"Prior's {name}", getattr(self, name), [True, False])
        for name in ("adaptive", "smooth"):
            check_choice(f"Prior's {name}", getattr(self, name), ["auto", True, False])


def has_smooth_term(prior: Prior) -> bool:
    """The plain model and the paper's own stay as they are, unless the term is asked for."""
    if prior.smooth != "auto":
        return bool(prior.smooth)
    return bool(prior.adaptive and prior.learn_level and prior.learn_eta)
