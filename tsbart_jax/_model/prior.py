"""The prior's settings."""

import math
from dataclasses import dataclass

from tsbart_jax._checks import check_between, check_choice
from tsbart_jax._stored import stored


@stored("prior", "base power nu q sigma tau0 learn_eta learn_level")
@dataclass(frozen=True, kw_only=True)
class Prior:
    """Hyperparameters, with the paper's values as defaults apart from `learn_level`.

    Parameters
    ----------
    base, power
        A node at depth d splits with probability `base * (1 + d) ** -power`.
    nu, q, sigma
        The regressor's noise variance has a scaled inverse chi-squared prior with `nu` degrees of
        freedom, which puts probability `q` on a standard deviation below `sigma`. By default
        `sigma` is that of the residuals of a linear fit.
    tau0
        The prior median of eta, the standard deviation of the forest. By default the standard
        deviation of the response, or 1 on the probit scale.
    learn_eta
        If false, eta is fixed at `tau0`.
    learn_level
        If true, and eta is learned, a leaf's level and its shape have an eta each.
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

    def __post_init__(self) -> None:
        for name, high in [("base", 1), ("q", 1), ("nu", math.inf)]:
            check_between(f"Prior's {name}", getattr(self, name), 0, high)
        for name, exempt in [("power", 0), ("sigma", None), ("tau0", None)]:
            if getattr(self, name) != exempt:
                check_between(f"Prior's {name}", getattr(self, name))
        for name in ("learn_eta", "learn_level"):
            check_choice(f"Prior's {name}", getattr(self, name), [True, False])
