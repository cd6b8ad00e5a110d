"""Counts that vary more than Poisson counts would.

False alarms, by `benchmarks/false_alarms.py`: none in 50 Poisson fits.
"""

import numpy as np
from scipy import special

from tsbart_jax._data.findings import Flag
from tsbart_jax._misfits.residuals import CHANCE, FEWEST, last_draws
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._types import Name

OVERDISPERSED = 1.3  # a ratio of variances
SATURATED = 0.35  # effective parameters for each row


def overdispersed(fit: Fitted, name: Name) -> list[str]:
    """For counts that were taken to be Poisson."""
    if fit.settings["dispersion"] != "none" or fit.flagged(Flag.ODD_WEIGHTS):
        return []
    errors = last_draws(fit, fit.candidate)[0].errors
    # A Poisson count's squared error less itself has a mean of 0, and a variance of 2 mean^2.
    excess = errors.copies @ (errors.error**2 - errors.response)
    score = excess / np.sqrt(2 * errors.copies**2 @ errors.variance**2)
    ratio = 1 + excess / (errors.copies @ errors.variance)
    if ratio >= OVERDISPERSED and score >= -2 * special.ndtri(CHANCE):
        sign = f"varies {ratio:.1f} times as much as Poisson counts would, even about this fit"
    elif len(errors.copies) >= 2 * FEWEST and _parameters_per_row(fit) > SATURATED:
        sign = "takes nearly a parameter for each row to fit, as counts that are not Poisson do"
    else:
        return []
    return [
        f"The count {name!r} {sign}. So the trees chase noise, and bands are too narrow. Set "
        "dispersion='learned'."
    ]


def _parameters_per_row(fit: Fitted) -> float:
    """WAIC's effective number, which is a half or more for a row that the trees fit by itself."""
    sums, shard = fit.candidate.chains[0].states[0].waic, fit.job.problems[0].shards[0]
    return float(np.average(sums.squares, weights=shard.likelihood.unit_weight) / sums.count)
