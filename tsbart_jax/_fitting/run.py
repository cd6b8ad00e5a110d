"""Fitting and continuing, with what a Ctrl-C does to them."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from tsbart_jax._checks import SamplingWarning, check_integer, warn
from tsbart_jax._data import hosts
from tsbart_jax._data.rows import Data
from tsbart_jax._data.table import Table
from tsbart_jax._data.weights import read_weights
from tsbart_jax._fitting import interrupts, report
from tsbart_jax._fitting.checkpoint import Checkpoint, FitCheckpoint
from tsbart_jax._fitting.devices import Devices, resolve_devices, suited_to
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._fitting.plan import check_memory, plan_fit
from tsbart_jax._model.prior import Prior
from tsbart_jax._planning.outcome import arguments_of, outcome_of
from tsbart_jax._planning.settings import Settings, kappa_grid
from tsbart_jax._running import scheduler
from tsbart_jax._running.forks import refuse_fork
from tsbart_jax._running.placement import LanesTogether, Placement
from tsbart_jax._storage.archive import PathLike
from tsbart_jax._threads import count_threads
from tsbart_jax._types import TableLike, VectorLike

Adopt = Callable[[Fit], None]  # takes the result, even if an interruption is then raised


def fit_model(
    settings: Settings,
    adopt: Adopt,
    X: TableLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    path: PathLike | None,
    seconds: float,
    **more: Any,
) -> None:
    """Resume the checkpoint at `path`, or start afresh."""
    outcome_of(settings).check_settings(settings)
    placement, _, n_hosts, n_shards = devices = resolve_devices(settings)
    table = Table(X)
    data = Data(table, y, read_weights(table, sample_weight), more, n_shards)
    with hosts.sharing_rows(n_hosts):
        checkpoint = None if path is None else FitCheckpoint(path, seconds, settings, data)
    with checkpoint.locked() if checkpoint else contextlib.nullcontext():
        with hosts.sharing_rows(n_hosts), jax.default_device(placement.local_device):
            fit = checkpoint and checkpoint.recover(data)
            fit = fit or plan_fit(settings, data, isinstance(placement, LanesTogether))
        if checkpoint:
            checkpoint.start(fit)
        sample(settings, adopt, fit, devices, checkpoint)
    warn_of_concerns(fit)


def continue_fit(settings: Settings, adopt: Adopt, fit: Fit, n_draws: int) -> None:
    """Under the fit's own model: the settings give only where it runs, and the bar."""
    check_integer("n_draws", n_draws, 1)
    devices, longer = same_devices(settings, fit), fit.extended(int(n_draws) + fit.n_draws)
    check_memory(longer.job)
    sample(settings, adopt, longer, devices, None)
    warn_of_concerns(longer)


def same_devices(settings: Settings, fit: Fit) -> Devices:
    """Where a fit can go on, which must divide the rows as they were divided."""
    if fit.n_sampled is not None:
        raise ValueError(
            "This model was saved with data=False or with n_draws, so its chains cannot go on. "
            "Continue the model that it came from, or fit again."
        )
    devices, n_shards = resolve_devices(settings), len(fit.job.problems[0].shards)
    if (devices.n_hosts, devices.n_shards) != (fit.n_hosts, n_shards):
        raise ValueError(
            f"The fit has {n_shards} shards of rows on each of {fit.n_hosts} hosts. Set shard_rows "
            "and devices as they were."
        )
    return devices


def plan_one(
    settings: Settings,
    who: str,
    table: Table,
    y: VectorLike,
    sample_weight: VectorLike | None,
    **more: Any,
) -> Fit:
    """A plan for a caller that runs the sweeps itself, and may have linear terms of its own."""
    outcome_of(settings).check_settings(settings)
    if (prior := settings.prior or Prior()).smooth == "auto":
        settings.prior = replace(prior, smooth=False)
    refuse_fork()
    arguments = arguments_of(settings)
    if unknown := set(more) - set(outcome_of(settings).further):
        raise TypeError(f"{who} does not take {', '.join(unknown)} for this estimator.")
    if (
        len(kappa_grid(settings)) > 1
        or arguments.get("monotone")
        or arguments.get("causes") is not None
    ):
        raise ValueError(f"{who} needs one kappa, and no monotone or causes. Use fit for those.")
    fit = plan_fit(settings, Data(table, y, read_weights(table, sample_weight), more))
    if len(fit.job.problems) > 1:
        raise ValueError(f"{who} takes two classes at most. Use fit for more.")
    return fit


def sample(
    settings: Settings, adopt: Adopt, fit: Fit, where: Devices, checkpoint: Checkpoint | None
) -> bool:
    """Run the fit's remaining sweeps. Gives False if Ctrl-C ended them."""
    where = suited_to(fit.job, settings, where)
    placement, fit.engine = where.placement, [where.choice.engine.name, where.choice.reason]
    n_threads, devices, stopped = count_threads(settings.n_jobs), placement.devices, False
    finished = True
    device = f"{len(devices)} x {devices[0].device_kind}"
    if type(placement) is Placement:  # the others run their lanes in one call
        device += f", up to {n_threads} threads" if n_threads > 1 else ", 1 thread"
    fit.facts[report.DEVICE] = device
    try:
        scheduler.run(
            fit.job,
            placement,
            n_threads,
            settings.progress,
            lambda: checkpoint.update(fit) if checkpoint else None,
        )
        interrupts.forget()
    except KeyboardInterrupt:
        if fit.n_hosts > 1:
            raise  # the other hosts cannot conclude without this one
        finished, stopped = False, interrupts.stops_the_caller()
    with hosts.sharing_rows(fit.n_hosts):
        fit.conclude()
    fit.misfits = fit.outcome.misfits(fit) if fit.job.complete else []
    adopt(fit)
    if checkpoint:
        checkpoint.update(fit, now=True)
    if stopped:
        raise KeyboardInterrupt
    return finished


def warn_of_concerns(fit: Fit) -> None:
    """About the chains, and about the model."""
    for concern in report.concerns(fit):
        warn(concern, SamplingWarning)
    for misfit in fit.misfits:
        warn(misfit)
