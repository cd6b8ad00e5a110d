"""The two simulations of Starling, Murray, Carvalho, Bukowski and Scott."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import check_choice, check_integer
from tsbart_jax._results.plots import optional
from tsbart_jax._types import Seed
from tsbart_jax.datasets._common import Simulation

CORRELATION = 0.25
PERIODS = np.arange(1, 11) / 10


def make_simulation1(n: int = 500, p: int = 4, *, random_state: Seed = None) -> Simulation:
    """Waves in `t` (1 to 8) whose amplitude and phase depend on `x1` to `xp`, with unit noise.

    Each four covariates give one wave, alternately a cosine and a sine. The first pair's sum,
    rescaled so that the sample spans 0.5 to 2, is its amplitude; the second's, rescaled to -0.25 to
    0.75, is its phase in cycles. Split one sample for held-out rows, since the scaling is its own.

    Parameters
    ----------
    n : int, default 500
        The number of rows.
    p : int, default 4
        The number of covariates, a multiple of 4.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Simulation
        The data, with their true function.

    Examples
    --------
    >>> make_simulation1(100, random_state=0).X.shape
    (100, 5)
    """
    check_integer("n", n, 2)
    check_integer("p", p, 4)
    if p % 4:
        raise ValueError(
            f"p must be a multiple of 4, since each wave takes four covariates; got {p}."
        )
    pandas, rng = optional("pandas", "examples"), np.random.default_rng(random_state)
    x = rng.standard_normal((n, p))
    x[:, 1::2] = CORRELATION * x[:, ::2] + np.sqrt(1 - CORRELATION**2) * x[:, 1::2]
    X = pandas.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)]).assign(t=rng.integers(1, 9, n))
    sums = x[:, ::2] + x[:, 1::2]
    truth = partial(_waves, low=sums.min(0), width=np.ptp(sums, axis=0))
    y = pandas.Series(truth(X) + rng.standard_normal(n), name="y")
    return Simulation(X, y, np.arange(1, 9), truth)


def _waves(X: Any, low: np.ndarray, width: np.ndarray) -> np.ndarray:
    x = np.column_stack([X[f"x{j + 1}"] for j in range(2 * len(low))])
    unit = (x[:, ::2] + x[:, 1::2] - low) / width
    amplitude, phase = 0.5 + 1.5 * unit[:, ::2], unit[:, 1::2] - 0.25
    angle = np.asarray(X["t"])[:, None] + 2 * np.pi * phase
    return (amplitude * np.where(np.arange(angle.shape[1]) % 2, np.sin(angle), np.cos(angle))).sum(
        1
    )


def make_simulation2(
    n: int = 1000, scenario: str = "linear", *, random_state: Seed = None
) -> Simulation:
    """Survival over ten periods, in which `x1` to `x4` decide who has a late surge in hazard.

    `x5` sets the level, and `x6` to `x10` are noise. `scenario` is "linear", "interaction" or
    "nonlinear". The paper's formula is multiplied by 0.3, so that about half survive.

    Parameters
    ----------
    n : int, default 1000
        The number of subjects.
    scenario : {"linear", "interaction", "nonlinear"}, default "linear"
        How the covariates decide the surge.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Simulation
        The data, with their true function.

    Examples
    --------
    >>> make_simulation2(100, random_state=0).y.shape
    (100, 2)
    """
    check_integer("n", n, 1)
    check_choice("scenario", scenario, ["linear", "interaction", "nonlinear"])
    pandas, rng = optional("pandas", "examples"), np.random.default_rng(random_state)
    X = pandas.DataFrame(rng.uniform(size=(n, 10)), columns=[f"x{j + 1}" for j in range(10)])
    truth = partial(_hazards, scenario=scenario)
    fails = rng.uniform(size=(n, len(PERIODS))) < truth(X)
    event = fails.any(1)
    y = pandas.DataFrame({"time": PERIODS[np.where(event, fails.argmax(1), -1)], "event": event})
    return Simulation(X, y, PERIODS.copy(), truth)


def _hazards(X: Any, scenario: str) -> np.ndarray:
    x1, x2, x3, x4, x5 = (np.asarray(X[f"x{j}"])[:, None] for j in range(1, 6))
    score = (
        np.maximum(x1, x2) - np.maximum(x3, x4) if scenario == "nonlinear" else x1 - x2 + x3 - x4
    )
    if scenario == "interaction":
        score = score + (x1 - 0.5) * (x2 - 0.5) + (x3 - 0.5) * (x4 - 0.5)
    share = special.expit(5 * score)
    surge = 0.75 * np.maximum(0.75, PERIODS) ** (1 + np.log(0.1) / np.log(0.75))
    return 0.3 * (0.25 * x5 + share * surge + (1 - share) * 0.075 * PERIODS)
