"""Whether the chains agree, and whether the sampler's limits bind."""

import functools
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._model.forests import Forests

# benchmarks/warning.py calibrates the first two.
R_HAT_LIMIT = 1.2  # for the median over fitted values
DRIFT_LIMIT = 3.0
BINDING_SHARE = 0.1  # of the trees
LOW_BLOCK_ACCEPTANCE = 0.2
FEWEST_DRAWS = 8
# What bands depend on, besides the fitted values. A name may go on to say whose it is, or where.
SPREAD = re.compile(r"(sigma|df|dispersion|noise_spread|(effect_)?group(_\d+)?_scale)\b")
LARGE_GAP = 0.1  # between the chains' predictive bands, as a share of their width


@dataclass(frozen=True)
class Mixing:
    """Split R-hat and effective sample size of one or more quantities."""

    r_hat: Float[np.ndarray, " quantity"]
    ess: Float[np.ndarray, " quantity"]


def mixing(draws: Float[np.ndarray, "chain draw *quantity"]) -> Mixing | None:
    """None if the draws are too few to tell, or nothing varies."""
    diagnostics = _numpyros()
    values = np.asarray(draws, np.float64).reshape(*draws.shape[:2], -1)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    if values.shape[1] < FEWEST_DRAWS or not values.size:
        return None
    values = values / values.std((0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moved
        r_hat = diagnostics.split_gelman_rubin(values)
        ess = diagnostics.effective_sample_size(values)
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


def spreads(trace: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The traces of the noise, and of the spreads between groups."""
    return {name: values for name, values in trace.items() if SPREAD.match(name)}


def gap_between_chains(trace: dict[str, np.ndarray], name: str) -> float:
    """How much the chains' values of one of the `spreads` change a predictive band, as a share."""
    kind, _, whose = name.partition(" ")
    by_chain = trace[name].mean(1)
    if kind == "noise_spread":  # of log sigma
        return float(np.ptp(by_chain))
    values = {
        key.partition(" ")[0]: draws.mean()
        for key, draws in spreads(trace).items()
        if key.partition(" ")[2] in ("", whose)
    } | {kind: by_chain}
    noise = values.get("sigma", 1) * special.stdtrit(values.get("df", np.inf), 0.975)
    variance = sum(sd**2 for key, sd in values.items() if key.endswith("_scale"))
    variance = variance + values.get("dispersion", 0)
    width = np.hypot(noise, special.ndtri(0.975) * np.sqrt(variance))
    return float(np.ptp(width) / width.mean())


def shares_at_limits(chains: list[Forests], max_depth: int, max_leaves: int) -> dict[str, float]:
    """The share of kept trees that have reached each limit."""
    deep, full = [], []
    for draws in chains:
        sizes = draws.n_leaves.ravel().astype(np.int64)
        deep.append(np.mean(np.maximum.reduceat(draws.leaf, np.cumsum(sizes) - sizes) >> max_depth))
        full.append(np.mean(sizes == max_leaves))
    return {"max_depth": float(np.mean(deep)), "max_leaves": float(np.mean(full))}


def concerns(trace: dict[str, np.ndarray], limits: dict[str, float]) -> list[str]:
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
    for name in () if found else spreads(trace):
        result = mixing(trace[name])
        if result and result.r_hat[0] > R_HAT_LIMIT and gap_between_chains(trace, name) > LARGE_GAP:
            found.append(
                f"The chains disagree on {name}: its split R-hat is {result.r_hat[0]:.2f}, and "
                f"their predictive bands differ by {gap_between_chains(trace, name):.0%}. Raise "
                "n_warmup and n_draws."
            )
    slowest = trace["block_acceptance"].mean(1).min()
    if slowest < LOW_BLOCK_ACCEPTANCE:
        found.append(
            f"A chain is nearly stuck: the surrogate sampler accepted {slowest:.0%} of its blocks. "
            "Raise n_warmup so that it can adapt or, for a probit model, set sampler='latent'."
        )
    found += [
        f"The limit {name} binds: {share:.0%} of the trees have reached it. Raise {name} or "
        "n_trees."
        for name, share in limits.items()
        if share > BINDING_SHARE
    ]
    return found
