"""A synthetic cohort of pregnancies. No real record is in it, and its risks are invented."""

from typing import Any

import numpy as np
from scipy import special

from tsbart_jax._checks import check_integer
from tsbart_jax._results.plots import optional
from tsbart_jax._types import Seed
from tsbart_jax.datasets._common import Simulation

WEEKS = np.arange(34, 43)
# The margins of the paper's Table 1. "other_risk" is what makes its high-risk share of 9.15%.
AGES = {18: 452_060, 25: 2_401_223, 35: 1_585_226, 42: 115_020, 50: 339}
ETHNICITIES = {"White": 2_757_816, "Black": 693_751, "Hispanic": 809_086, "Other": 293_215}
SHARES = {"primiparous": 0.3273, "male": 0.5118, "diabetes": 0.0351, "hypertension": 0.0096}
OTHER_RISK = 0.0493
# The table has none of these, so they are our own.
INDUCED = 0.22
DELIVERY = np.array([0.014, 0.025, 0.05, 0.105, 0.24, 0.44, 0.64, 0.78, 1.0])  # if still pregnant
LEVEL = -3.707  # gives 1.58 stillbirths per 1,000
SHAPE = np.array([0.0, 0.01, 0.03, 0.06, 0.11, 0.17, 0.25, 0.35, 0.47])
ROWS_AT_ONCE = 2**17


def make_stillbirth_cohort(n: int = 4_553_868, *, random_state: Seed = None) -> Simulation:
    """Synthetic pregnancies with the paper's ten covariates, followed from week 34 to week 42.

    `y` has the `week` of delivery and whether it was a `stillbirth`; a live birth is censoring.
    The columns of `X` are described in docs/large-data.md.

    Parameters
    ----------
    n : int, default 4_553_868
        The number of pregnancies.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Simulation
        The data, with their true function.

    Examples
    --------
    >>> make_stillbirth_cohort(1000, random_state=0).X.shape
    (1000, 10)
    """
    check_integer("n", n, 1)
    pandas, rng = optional("pandas", "examples"), np.random.default_rng(random_state)

    def position(counts: dict[Any, int]) -> np.ndarray:
        shares = np.array(list(counts.values())) / sum(counts.values())
        return rng.choice(len(counts), n, p=shares).astype(np.int8)

    flags = SHARES | {"other_risk": OTHER_RISK, "induced": INDUCED}
    X = pandas.DataFrame(
        {
            "age": np.array(list(AGES), np.int8)[position(AGES)],
            "ethnicity": pandas.Categorical.from_codes(position(ETHNICITIES), list(ETHNICITIES)),
            **{name: rng.random(n) < share for name, share in flags.items()},
            "weight_gain_quartile": rng.integers(1, 5, n, np.int8),
            "birth_weight_decile": rng.integers(1, 11, n, np.int8),
        }
    )
    week, stillbirth = np.empty(n, np.int8), np.empty(n, bool)
    for start in range(0, n, ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        hazard = _hazards(X.iloc[rows])
        draws = rng.random(hazard.shape)
        last = (draws < hazard + (1 - hazard) * DELIVERY).argmax(1)
        week[rows], stillbirth[rows] = WEEKS[last], (draws < hazard)[np.arange(len(last)), last]
    return Simulation(
        X, pandas.DataFrame({"week": week, "stillbirth": stillbirth}), WEEKS.copy(), _hazards
    )


def _hazards(X: Any) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        return np.asarray(X[name], float)[:, None]

    late = (WEEKS - 34) / 8
    small = np.exp(-(column("birth_weight_decile") - 1) / 1.2)
    diabetes, hypertension = column("diabetes"), column("hypertension")
    level = (
        0.007 * np.abs(column("age") - 25)
        + 0.10 * np.asarray(X["ethnicity"] == "Black")[:, None]
        + 0.05 * column("other_risk")
        + 0.01 * column("male")
        + 0.03 * (column("weight_gain_quartile") == 1)
        + 0.10 * diabetes
        + 0.16 * hypertension
        + 0.28 * small
    )
    surge = 0.20 * diabetes + 0.12 * hypertension + 0.12 * diabetes * hypertension + 0.16 * small
    slope = 0.07 * column("primiparous") - 0.12 * column("induced")
    return special.ndtr(LEVEL + SHAPE + level + surge * late**2 + slope * (late - 0.5))
