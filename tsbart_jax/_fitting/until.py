"""Continuing the chains, in rounds, until they have enough effective draws."""

import contextlib
import math
import time

import numpy as np

from tsbart_jax._checks import SamplingWarning, check_between, warn
from tsbart_jax._data import hosts
from tsbart_jax._fitting import run
from tsbart_jax._fitting.checkpoint import ChainsCheckpoint
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._memory import host_memory
from tsbart_jax._planning.settings import Settings
from tsbart_jax._posterior import diagnostics
from tsbart_jax._storage.archive import PathLike

# A round multiplies the draws by what they seem to lack and a margin, but by no more than this.
MARGIN, MOST_GROWTH = 1.1, 3.0
FEWEST_MORE = 0.02  # as a share of the draws so far. A shorter round is not worth its set-up
MEMORY_SHARE = 0.25  # that the draws may take, since predicting from them needs room too


def sample_until(
    settings: Settings,
    adopt: run.Adopt,
    fit: Fit,
    ess: float,
    max_seconds: float,
    path: PathLike | None,
    checkpoint_seconds: float,
) -> None:
    """Each round is sized by what is lacking, by the time that is left and by the memory."""
    check_between("ess", ess)
    if max_seconds != math.inf:
        check_between("max_seconds", max_seconds)
    deadline, devices = time.monotonic() + max_seconds, run.same_devices(settings, fit)
    with hosts.sharing_rows(fit.n_hosts):
        checkpoint = None if path is None else ChainsCheckpoint(path, checkpoint_seconds, settings)
    with checkpoint.locked() if checkpoint else contextlib.nullcontext():
        if checkpoint:
            fit = checkpoint.further_of(fit)
            checkpoint.start(fit)
        while True:
            with hosts.sharing_rows(fit.n_hosts):  # every host follows the first one's plan
                n_draws, shortfall = hosts.gather(_next_round(fit, ess, deadline))[0]
            if not n_draws:
                break
            fit = fit.extended(n_draws)
            if not run.sample(settings, adopt, fit, devices, checkpoint):
                break
    adopt(fit)
    if shortfall:
        warn(shortfall, SamplingWarning)
    run.warn_of_concerns(fit)


def _next_round(fit: Fit, wanted: float, deadline: float) -> tuple[int, str]:
    """The draws that each chain should have next. Or 0, and a warning if it has too few."""
    job = fit.job
    if not job.complete:
        return job.n_draws, ""
    mixing = diagnostics.mixing(fit.trace()["probes"])
    if mixing is None and fit.n_draws >= diagnostics.FEWEST_DRAWS:
        return 0, ""  # no fitted value varies, so more draws could add nothing
    found = float(np.median(mixing.ess)) if mixing else 0.0
    if found >= wanted:
        return 0, ""
    growth = min(MARGIN * wanted / found, MOST_GROWTH) if found else MOST_GROWTH
    seconds_a_draw = max(job.sample_seconds, 1e-6) / job.n_sweeps * job.thin
    limits = {"time": (deadline - time.monotonic()) / seconds_a_draw, "memory": _room(fit)}
    limit = min(limits, key=limits.__getitem__)
    if limits[limit] < max(FEWEST_MORE * fit.n_draws, 1):
        return 0, _shortfall(fit, limit, found, wanted, mixing)
    needed = max(math.ceil(growth * fit.n_draws), diagnostics.FEWEST_DRAWS)
    return int(min(needed, fit.n_draws + limits[limit])), ""


def _room(fit: Fit) -> float:
    """How many more draws of each chain the memory can hold."""
    needs = [
        term.draw_needs(len(candidate.chains) * fit.n_draws)
        for candidate in fit.candidates
        for term in candidate.terms.values()
    ]
    taken = sum(sum(each.values()) for each in needs)
    return fit.n_draws * (MEMORY_SHARE * host_memory() / taken - 1)


def _shortfall(
    fit: Fit, limit: str, found: float, wanted: float, mixing: diagnostics.Mixing | None
) -> str:
    if mixing and np.median(mixing.r_hat) > diagnostics.R_HAT_LIMIT:
        remedy = "The chains still disagree, so fit again with a larger n_chains."
    elif limit == "time":
        remedy = "Call it again, or raise max_seconds."
    else:
        remedy = "Fit again with a larger thin, which keeps fewer of the sweeps."
    return (
        f"sample_until ran out of {limit}: the fitted values have a median effective sample size "
        f"of {found:,.0f}, short of {wanted:,g}. All {fit.n_draws:,} draws per chain are kept. "
        f"{remedy}"
    )
