"""Whether the chains agree."""

import enum
import functools
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

# benchmarks/warning.py calibrates the first two.
R_HAT_LIMIT = 1.2  # for the median over fitted values
DRIFT_LIMIT = 3.0
FEWEST_DRAWS = 8
FEWEST_EFFECTIVE = 100  # with which a mean is known to a tenth of its posterior sd
LARGE_GAP = 0.1  # between the chains' predictive bands, as a share of their width


class Widens(enum.Enum):
    """How a quantity enters a predictive band."""

    NOISE = "as the noise's scale"
    DEGREES = "as the noise's degrees of freedom"
    LOG_NOISE = "as a standard deviation of the log of that scale"
    SD = "as a further standard deviation"
    VARIANCE = "as a further variance"


class Trace(NamedTuple):
    """What a component or an outcome says of one quantity that is traced."""

    name: str  # as users see it
    shown: bool = False  # in `trace_`
    has_units: bool = False  # those of the latent value
    spread: Widens | None = None  # if bands depend on it, which has it diagnosed
    log_factor: str = ""  # another trace, whose exponential multiplies it for users
    arviz: str = ""  # its group there. A spread's is the posterior


class Spread(NamedTuple):
    """The draws of a quantity that bands depend on."""

    kind: Widens
    draws: Float[np.ndarray, "chain draw"]


@dataclass(frozen=True)
class Mixing:
    """Split R-hat and effective sample size of one or more quantities."""

    r_hat: Float[np.ndarray, " quantity"]
    ess: Float[np.ndarray, " quantity"]


def mixing(draws: Float[np.ndarray, "chain draw *quantity"]) -> Mixing | None:
    """None if the draws are too few to tell, or nothing varies.

    Over-relaxation makes successive draws fall on opposite sides of the mean. That steadies the
    mean and not the band, so the effective size is the lesser of the draws' and their squares'.
    """
    diagnostics = _numpyros()
    values = np.asarray(draws, np.float64).reshape(*draws.shape[:2], -1)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if values.shape[1] < FEWEST_DRAWS or not values.size:
        return None
    values = values / values.std((0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moved
        r_hat = diagnostics.split_gelman_rubin(values)
        squares = (values - values.mean((0, 1))) ** 2
        sizes = np.array([diagnostics.effective_sample_size(each) for each in (values, squares)])
    n_draws = values.shape[0] * values.shape[1]
    # The estimate is negative if the draws alternate strongly enough.
    ess = np.fmin.reduce(np.where(sizes < 0, n_draws, sizes)).clip(max=n_draws)
    return Mixing(
        np.nan_to_num(r_hat, nan=1e9, posinf=1e9), np.nan_to_num(np.maximum(ess, 1), nan=1)
    )


@functools.cache
def _numpyros() -> Any:
    """It is slow to import, and not needed until a fit ends."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # for bars that we do not use
        from numpyro import diagnostics
    return diagnostics


def drift(log_likelihood: Float[np.ndarray, "chain draw"]) -> float:
    """How far the first tenth of the draws lies below the last half, in the last half's spread.

    R-hat misses chains that are all still climbing together, since the climb widens each of them.
    """
    n_draws = log_likelihood.shape[1]
    if n_draws < FEWEST_DRAWS:
        return 0.0
    early, late = log_likelihood[:, : -(-n_draws // 10)], log_likelihood[:, n_draws // 2 :]
    return float((late.mean() - early.mean()) / (np.sqrt(late.var(1, ddof=1).mean()) or np.inf))


def without_idle_scales(
    spreads: dict[str, Spread], log_likelihood: Float[np.ndarray, "chain draw"]
) -> dict[str, Spread]:
    """Leave out a variance forest's scale, unless the chains also differ in how well they fit.

    The forest's mean can drift while sigma makes up for it. Its scale follows, and no band changes.
    """
    result = mixing(log_likelihood)
    if result is not None and result.r_hat[0] > R_HAT_LIMIT:
        return spreads
    return {name: each for name, each in spreads.items() if each.kind is not Widens.LOG_NOISE}


def gap_between_chains(spreads: dict[str, Spread], name: str) -> float:
    """How much the chains' values of one spread change a predictive band, as a share of it.

    After a space, a name may go on to say whose spread it is, or where.
    """
    (stem, _, whose), (kind, draws) = name.partition(" "), spreads[name]
    if kind is Widens.LOG_NOISE:
        return float(np.ptp(draws.mean(1)))
    values = {
        key.partition(" ")[0]: (other.kind, other.draws.mean())
        for key, other in spreads.items()
        if key.partition(" ")[2] in ("", whose)
    } | {stem: (kind, draws.mean(1))}
    of = {each: [value for kind, value in values.values() if kind is each] for each in Widens}
    (sigma,), (df,) = of[Widens.NOISE] or [1], of[Widens.DEGREES] or [np.inf]
    variance = sum(sd**2 for sd in of[Widens.SD]) + sum(of[Widens.VARIANCE])
    width = np.hypot(sigma * special.stdtrit(df, 0.975), special.ndtri(0.975) * np.sqrt(variance))
    return float(np.ptp(width) / width.mean())


def too_few_draws(probes: Float[np.ndarray, "chain draw probe"]) -> list[str]:
    """For the summary of chains that agree. Where they do not, longer ones are no remedy."""
    if (fitted := mixing(probes)) is None:
        return ["The draws are too few to judge the chains. Call sample_until() for more."]
    ess = float(np.median(fitted.ess))
    if ess >= FEWEST_EFFECTIVE or np.median(fitted.r_hat) > R_HAT_LIMIT:
        return []
    return [
        f"Too few effective draws: the fitted values have a median effective sample size of "
        f"{ess:.0f}, so another seed could move each by {ess**-0.5:.0%} of its posterior sd, and "
        "the ends of its band by more. Call sample_until(ess=400) to continue the chains."
    ]


def concerns(trace: dict[str, np.ndarray], spreads: dict[str, Spread]) -> list[str]:
    """What a user should hear about this fit, each with its remedy."""
    found = []
    fitted = mixing(trace["probes"])
    if fitted is not None and np.median(fitted.r_hat) > R_HAT_LIMIT:
        found.append(
            f"The chains disagree: the fitted values have a median split R-hat of "
            f"{np.median(fitted.r_hat):.2f}, above {R_HAT_LIMIT}, so another seed could change the "
            "answer. Raise n_chains: each chain settles on trees of its own, so more chains help "
            "far more than longer ones, and their pooled band is the one to trust."
        )
    elif (rise := drift(trace["log_likelihood"])) > DRIFT_LIMIT:
        found.append(
            "The chains disagree with their own start: after warm-up, the log likelihood still "
            f"rose by {rise:.0f} standard deviations, so the early draws underfit. Raise n_warmup."
        )
    for name in () if found else spreads:
        result, gap = mixing(spreads[name].draws), gap_between_chains(spreads, name)
        if result and result.r_hat[0] > R_HAT_LIMIT and gap > LARGE_GAP:
            found.append(
                f"The chains disagree on {name}: its split R-hat is {result.r_hat[0]:.2f}, and "
                f"their predictive bands differ by {gap:.0%}. Raise "
                "n_warmup and n_draws."
            )
    return found
