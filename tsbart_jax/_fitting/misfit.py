"""Checks of the model against its data, as opposed to checks of the chains.

They use each chain's last state, so they need no prediction. Under the model, the errors of one
posterior draw are independent and follow the likelihood, which is what calibrates them. A misfit
must be both beyond chance and large, and the chains' median counts.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from tsbart_jax._checks import some
from tsbart_jax._data import response_shape
from tsbart_jax._data.findings import Flag
from tsbart_jax._fitting import absorbed
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._mcmc.likelihoods.base import Errors
from tsbart_jax._running.job import Candidate

CHANCE = 0.002  # of a false alarm, for each check
WILD, UNEVEN, BIASED = 6.0, 1.6, 0.25  # errors' sds; a ratio of sds; errors' sds
HARMFUL, GROSS = 0.25, 2.5  # a share of the noise's variance; times the limit for a wild value
MISSED = 0.1  # of the scale of Student errors
UNEVEN_BY_COLUMN, OVERDISPERSED = 2.0, 1.3  # a ratio of sds; one of variances
SATURATED = 0.35  # effective parameters for each row
SLIGHT = 0.03  # noise below this share of sd(y) is mostly the model's own approximations
MOST_TESTED = 100  # columns
N_RANGES, FEWEST = 24, 25  # of the target, and the rows in each


class Residuals(NamedTuple):
    """One draw's errors, with each one's knot and its response less the fit."""

    errors: Errors
    knot: np.ndarray
    raw: np.ndarray
    profile: np.ndarray  # its place in the shards' rows of codes, laid end to end


def of_counts(fit: Fit) -> list[str]:
    """For events, whose variance follows from their mean. Each text has its remedy."""
    if fit.flagged(Flag.ODD_WEIGHTS):  # which explain any misfit, and have had their warning
        return []
    found = (_biased(fit, last_draws(fit, each), known_variance=True) for each in fit.candidates)
    return [text for text in found if text]


def of_response(fit: Fit, name: Any) -> list[str]:
    """For a continuous response of this name."""
    if fit.flagged(Flag.ODD_WEIGHTS):
        return []
    chains = last_draws(fit, fit.candidate)
    if missed := _missed_mean(fit, chains, name):  # which explains any other misfit
        return [missed]
    if np.median(fit.trace(False)["sigma"]) < SLIGHT:
        return []
    if uneven := _uneven_in_covariates(fit, chains):  # which would pass for wild values too
        return [] if fit.flagged(Flag.COUNTS) else [uneven]
    found = (
        _wild(fit, chains, name),
        _uneven(fit, chains),
        _biased(fit, chains, known_variance=False),
    )
    return [text for text in found if text]


def overdispersed(fit: Fit, name: Any) -> list[str]:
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


def _parameters_per_row(fit: Fit) -> float:
    """WAIC's effective number, which is a half or more for a row that the trees fit by itself."""
    sums, shard = fit.candidate.chains[0].states[0].waic, fit.job.problems[0].shards[0]
    return float(np.average(sums.squares, weights=shard.likelihood.unit_weight) / sums.count)


def last_draws(fit: Fit, candidate: Candidate) -> list[Residuals]:
    """The errors of the last state of each chain, up to four."""
    return [_residuals(fit, candidate, i) for i in range(min(len(candidate.chains), 4))]


def _residuals(fit: Fit, candidate: Candidate, chain: int) -> Residuals:
    parts: list[list[np.ndarray]] = []
    shards = fit.job.problems[candidate.problem].shards
    for shard, carry in zip(shards, candidate.chains[chain].states, strict=True):
        fitted = np.asarray(carry.state.fit, float)
        errors = shard.likelihood.errors(carry.state.working, fitted)
        knot, raw = shard.cell_knots[errors.cell], errors.response - fitted.ravel()[errors.cell]
        profile = errors.cell % shard.bins[0].size + len(parts) * shard.bins[0].size
        parts.append([array[errors.copies > 0] for array in (*errors, knot, raw, profile)])
    *arrays, knot, raw, profile = map(np.concatenate, zip(*parts, strict=True))
    return Residuals(Errors(*arrays), knot, raw, profile)


def _skewed(fit: Fit, chains: list[Residuals]) -> bool:
    raw, copies = np.mean([chain.raw for chain in chains], axis=0), chains[0].errors.copies
    if fit.settings.get("errors") != "student" and (copies % 1 > 0).any():
        return fit.flagged(Flag.SKEWED)  # quadrature nodes keep moments, but no quantiles
    return fit.flagged(Flag.PILED) or response_shape.is_skewed(raw, copies)


def _missed_mean(fit: Fit, chains: list[Residuals], name: Any) -> str | None:
    """Student errors are symmetric, so under skew they put the curve near the mode."""
    if fit.settings.get("errors") != "student" or not _skewed(fit, chains):
        return None
    gap = np.mean([np.average(chain.raw, weights=chain.errors.copies) for chain in chains])
    if abs(gap) < MISSED * np.median(fit.trace(False)["sigma"]):
        return None
    return (
        f"The response {name!r} is skewed, so errors='student' fits a typical "
        f"value and not the mean: the fit is on average {abs(gap) * fit.outcome.link.unit:.3g} "
        f"{'below' if gap > 0 else 'above'} the data. Effects on the mean can be far off. For the "
        "mean, use errors='normal'. If the response is positive, consider its logarithm."
    )


def _wild(fit: Fit, chains: list[Residuals], name: Any) -> str | None:
    errors, knot = chains[0][:2]
    if fit.flagged(Flag.FAR_RESPONSES) or fit.settings.get("errors") == "student":
        return None
    sizes = np.median([np.abs(chain.errors.error) for chain in chains], axis=0)
    # Each is judged against the noise near it, which may be more than the rest have.
    ranges = _ranges(knot, errors.copies, 4)
    overall = np.quantile(sizes, 0.9, weights=errors.copies, method="inverted_cdf")
    local = np.array([np.quantile(sizes[ranges == i], 0.9) for i in np.unique(ranges)])
    sd = np.maximum(np.maximum(local[ranges], overall) / special.ndtri(0.95), 0.5)
    limit = max(WILD, -special.ndtri(CHANCE / 20 / len(sizes))) * sd
    if fit.settings.get("variance") == "constant":
        unbent = [
            chain.errors.error + absorbed.of_far_trees(fit, i, chain.profile, knot)
            for i, chain in enumerate(chains)
        ]
        lone = np.abs(unbent).min(0)  # chains share out a true effect among other trees
        sizes = np.where(absorbed.stand_alone(lone), np.maximum(lone, sizes), sizes)
    wild = np.flatnonzero(sizes > limit)
    # Real data have a few long tails, and Student errors then predict no better. So wild values
    # must add much to the noise's variance, or be so gross that they are surely worth a look.
    added = errors.copies[wild] @ sizes[wild] ** 2 / errors.copies.sum()
    if added < HARMFUL and not (sizes > GROSS * limit).any():
        return None
    wild, fixed = wild[np.argsort(-sizes[wild])], fit.candidate.terms.get("offset")
    knots = fit.job.problems[0].knots
    values = fit.outcome.link.latent(
        errors.response[wild] + (fixed.curve(knots[knot[wild]]) if fixed else 0.0)
    )
    return (
        f"The response {name!r} has wild values, over {WILD:g} standard deviations "
        f"from the fit: {some(float(f'{value:.5g}') for value in values)}. "
        + response_shape.remedy_for_far_values(_skewed(fit, chains))
    )


def _levene(chains: list[Residuals], ranges: np.ndarray) -> tuple[np.ndarray, float]:
    """The errors' sd in each range, and the p-value of a test that heavy tails do not mislead."""
    count = chains[0].errors.copies
    mass, n_rows = np.bincount(ranges, count), _effective(ranges, count)
    spreads, scores = [], []
    for chain in chains:
        size = np.abs(chain.errors.error)
        means, overall = np.bincount(ranges, count * size) / mass, count @ size / count.sum()
        spreads.append(means * np.sqrt(np.pi / 2))
        within = count @ (size - means[ranges]) ** 2 / count.sum()
        scores.append(n_rows @ (means - overall) ** 2 / max(within, 1e-12))
    chance = special.chdtrc(len(mass) - 1, np.median(scores)) if len(mass) > 1 else 1.0
    return np.median(spreads, axis=0), chance


def _uneven_in_covariates(fit: Fit, chains: list[Residuals]) -> str | None:
    """Between the arms, or between the ranges or levels of a column."""
    schema, shards = fit.schema, fit.job.problems[0].shards
    if fit.settings.get("variance") == "forest" or fit.settings.get("rounded_to"):
        return None
    columns = {f"with {feature.name!r}": i for i, feature in enumerate(schema.usable.values())}
    tests = [
        (name, [shard.bins[i] for shard in shards], UNEVEN_BY_COLUMN) for name, i in columns.items()
    ]
    if schema.arms:
        name = f"between the arms of {schema.names[schema.arms.position]!r}"
        tests.insert(0, (name, [shard.marks["arm"] for shard in shards], UNEVEN))
    # What the target explains is for variance='smooth' to mend, so it is divided out.
    along = _ranges(chains[0].knot, chains[0].errors.copies, 4)
    by_target = _levene(chains, along)[0]
    unit = np.maximum(by_target / by_target.mean(), 1e-3)[along]
    chains = [c._replace(errors=c.errors._replace(error=c.errors.error / unit)) for c in chains]
    for name, codes, limit in tests[:MOST_TESTED]:
        code = np.concatenate(codes, axis=None)[chains[0].profile]
        spread, chance = _levene(chains, _ranges(code, chains[0].errors.copies, 4))
        if chance < CHANCE / len(tests) and spread.max() > limit * spread.min():
            spread *= np.median(fit.trace()["sigma"])
            return (
                f"The noise changes {name}: its standard deviation goes from about "
                f"{spread.min():.3g} to {spread.max():.3g}. So the fit follows the noisy rows too "
                "closely, and bands are too narrow there and too wide elsewhere. Set "
                "variance='forest'."
            )
    return None


def _uneven(fit: Fit, chains: list[Residuals]) -> str | None:
    """Along the target."""
    # Where the response is fixed, variance='smooth' would collapse.
    if fit.flagged(Flag.FIXED) or fit.settings.get("variance", "constant") != "constant":
        return None
    ranges = _ranges(chains[0].knot, chains[0].errors.copies, 4)
    spread, chance = _levene(chains, ranges)
    if chance > CHANCE or spread.max() < UNEVEN * spread.min() or fit.flagged(Flag.COUNTS):
        return None
    spread *= np.median(fit.trace()["sigma"])
    low, high = (
        f"{spread[i]:.3g} {_span(fit, chains[0].knot[ranges == i])}"
        for i in (spread.argmin(), spread.argmax())
    )
    return (
        f"The noise changes along the target: its standard deviation is about {low}, but {high}. "
        "So bands are too wide in one range and too narrow in the other. Set variance='smooth'."
    )


def _biased(fit: Fit, chains: list[Residuals], known_variance: bool) -> str | None:
    ranges, count = (
        _ranges(chains[0].knot, chains[0].errors.copies, N_RANGES),
        chains[0].errors.copies,
    )
    sums = np.median([np.bincount(ranges, count * chain.errors.error) for chain in chains], 0)
    variances = np.median([np.bincount(ranges, count * c.errors.variance) for c in chains], 0)
    mass = np.bincount(ranges, count)
    if known_variance:  # half a count of slack, as events may be few
        large = np.abs(sums) > BIASED * variances
        scores = sums / np.sqrt(variances + np.abs(sums) / 2 + 0.5)
    else:  # the spread may differ by range, and copies are no evidence
        variances = np.maximum(variances, np.bincount(ranges, count * chains[0].errors.error ** 2))
        large = np.abs(sums) > BIASED * mass
        scores = sums / np.sqrt(variances * mass / _effective(ranges, count))
    worst = np.argmax(np.abs(scores) * large)
    if not large[worst] or abs(scores[worst]) < -special.ndtri(CHANCE / 2 / len(mass)):
        return None
    return (
        f"The mean curve misses the data: it is too {'low' if sums[worst] > 0 else 'high'} "
        f"{_span(fit, chains[0].knot[ranges == worst])}, by {abs(scores[worst]):.0f} standard "
        "errors. Look at plot_fit(X, y). For a jump, add a column that says which side of it a "
        "row is on; otherwise try another warp or kernel."
    )


def _ranges(values: np.ndarray, copies: np.ndarray, most: int) -> np.ndarray:
    """Number runs of knots, or of codes, that have about equal weight."""
    mass = np.bincount(values, copies)
    n_ranges = np.clip(len(values) // FEWEST, 1, most)
    number = ((np.cumsum(mass) - mass / 2) / mass.sum() * n_ranges).astype(np.int64)
    return np.unique(number[values], return_inverse=True)[1]


def _effective(ranges: np.ndarray, count: np.ndarray) -> np.ndarray:
    mass = np.bincount(ranges, count)
    return np.minimum(mass**2 / np.bincount(ranges, count**2), mass)


def _span(fit: Fit, knot: np.ndarray) -> str:
    target, ends = fit.target, fit.job.problems[0].knots[[knot.min(), knot.max()]]
    values = target.axis.value(ends)
    return f"where {target.name!r} is {target.describe_range(values)}"
