"""Skewed responses: under symmetric errors, and where skewed errors miss the mean."""

import numpy as np
from scipy import special

from tsbart_jax._components.treatment.exposure import ARM, as_codes, exposure_in
from tsbart_jax._data.findings import Flag
from tsbart_jax._misfits.residuals import CHANCE, Residuals, number_ranges
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._types import Name

# The difference between the lengths of the two tails, over their sum: out to the 3rd and 97th
# centiles, and out to the 10th and 90th. A log-normal whose log has an sd of 0.15 has 0.14 and 0.1.
FAR_TAILS, NEAR_TAILS = 0.12, 0.04
MOMENT = 0.6  # the least skewness, where only moments are known
MISSED = 0.05  # standard deviations of the response


def skewed_errors(fit: Fitted, chains: list[Residuals], name: Name) -> str | None:
    """A warning if symmetric errors were fitted to residuals that are clearly skewed."""
    explained = any(map(fit.flagged, (Flag.COUNTS, Flag.PILED, Flag.FAR_RESPONSES)))
    if fit.settings.get("errors") == "skewed" or fit.settings.get("rounded_to") or explained:
        return None
    copies = chains[0].errors.copies
    errors, n_rows = (
        [chain.errors.error for chain in chains],
        min(copies.sum(), copies.sum() ** 2 / (copies**2).sum()),
    )
    fractional = bool((copies % 1 > 0).any())
    if fractional and not fit.flagged(Flag.WEIGHTED):  # quadrature nodes, which keep only moments
        side = np.median([np.average(e**3, weights=copies) for e in errors])
        clear = abs(side) > MOMENT + 3 * np.sqrt(15 / copies.sum())
    else:
        side, near = np.median([_imbalances(e, copies) for e in errors], 0)
        clear = abs(side) > FAR_TAILS + 3 / np.sqrt(n_rows)
        clear &= near * np.sign(side) > NEAR_TAILS + 1 / np.sqrt(n_rows)
    if not clear:
        return None
    whole = ", which needs whole weights" * (fractional and fit.flagged(Flag.WEIGHTED))
    return (
        f"The response {name!r} is skewed about the fit, with a long tail of "
        f"{'high' if side > 0 else 'low'} values, but the model's errors are symmetric. So its "
        "centiles, z-scores and intervals with noise=True are wrong in both tails. Set "
        f"errors='skewed'{whole}."
    )


def _imbalances(errors: np.ndarray, copies: np.ndarray) -> np.ndarray:
    shares = [0.03, 0.1, 0.5, 0.9, 0.97]
    ends = np.quantile(errors, shares, weights=copies, method="inverted_cdf")
    low, high = ends[:2], ends[:2:-1]
    return (high + low - 2 * ends[2]) / np.maximum(high - low, 1e-12)


def missed_by_skew(fit: Fitted, chains: list[Residuals], name: Name) -> str | None:
    """A warning if skewed errors put the mean off, overall or in some set of rows."""
    if fit.settings.get("errors") != "skewed":
        return None
    copies, raw = chains[0].errors.copies, np.mean([chain.raw for chain in chains], 0)
    fitted = np.argsort(np.argsort(chains[0].errors.response - raw))
    sets = {"": 0 * fitted, " in some of the rows": number_ranges(fitted, copies, 3)}
    if exposure_in(fit.schema):
        shards = fit.job.problems[0].shards
        levels = np.concatenate([as_codes(s.marks[ARM]) for s in shards], None)[chains[0].profile]
        sets[" at one level of the treatment"] = number_ranges(levels, copies, 12)
    for where, number in sets.items():
        sizes = np.bincount(number)
        gap = np.bincount(number, raw) / sizes
        error = np.sqrt(np.bincount(number, (raw - gap[number]) ** 2)) / sizes
        worst = np.argmax(np.abs(gap) / np.maximum(error, 1e-12))
        if abs(gap[worst]) > max(MISSED, -special.ndtri(CHANCE / 4 / len(sizes)) * error[worst]):
            first = "Try variance='forest'. " * (fit.settings.get("variance") != "forest")
            return (
                f"Skewed errors miss the mean of {name!r}{where}: the fit is on average "
                f"{abs(gap[worst]) * fit.link.unit:.3g} {'below' if gap[worst] > 0 else 'above'} "
                "the data. They cannot describe this response, as happens with many exact zeros, "
                f"so effects can be far off. {first}For the "
                "mean, use errors='normal' with variance='forest'."
            )
    return None
