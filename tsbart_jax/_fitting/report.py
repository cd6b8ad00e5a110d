"""What `summary` and `to_arviz` say of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsbart_jax._data.features import Feature
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._posterior import diagnostics
from tsbart_jax._posterior.diagnostics import Spread
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._results import plots
from tsbart_jax._results.summary import Sections, Summary

MOST_COLUMNS = 40
DEVICE = "device"  # the one fact that is shown with the run, and not with the data
SHOWN_SETTINGS = "kernel", "monotone", "prior"  # besides the components' and the outcome's


def concerns(fit: Fit) -> list[str]:
    """All that is worth a warning."""
    if not fit.job.complete:
        return [
            f"Incomplete: sampling was interrupted with {fit.n_draws:,} of {fit.job.n_draws:,} "
            "draws per chain. They are kept, and complete_ is False. sample_more(n_draws) "
            "continues. To stop a loop of fits, press Ctrl-C again within ten seconds."
        ]
    found = diagnostics.concerns(fit.trace(), fit.spreads())
    found += [text for component in fit.outcome.components for text in component.concerns(fit)]
    found += fit.outcome.concerns(fit)
    if fit.tuning is not None and fit.tuning.kappa[0] < fit.candidate.kappa == fit.tuning.kappa[-1]:
        found.append(
            f"The chosen kappa, {fit.candidate.kappa:g}, is the largest on the grid, so a larger "
            "one may fit better. Extend the grid."
        )
    return found


def summarise(fit: Fit, posterior: Callable[[], Posterior]) -> Summary:
    """The data as understood, the settings, the run and its convergence."""
    job, target = fit.job, fit.target
    low, high = (
        _text(end) for end in target.units.present(np.array([target.axis.low, target.axis.high]))
    )
    data = fit.facts | {"target": f"{target.name}, from {low} to {high}"}
    chosen = " (chosen from the data)" * (fit.settings.get("warp") == "auto")
    drawn_in = ", with far values drawn in" * (
        target.axis.warp == "none" and len(target.axis.nodes) > 0
    )
    data["warp"] = f"{target.axis.warp}{chosen}{drawn_in}"
    device = data.pop(DEVICE, "none yet")
    features = [feature for feature in fit.schema.features if feature is not None]
    columns = [["Columns", "kind", "missing"], *map(_describe, features[:MOST_COLUMNS])]
    if len(features) > MOST_COLUMNS:
        columns.append([f"and {len(features) - MOST_COLUMNS:,} more", "", ""])
    shown = [key for part in fit.outcome.components for key in part.shown]
    shown += [*fit.outcome.shown, *SHOWN_SETTINGS]
    settings = {key: str(fit.settings[key]) for key in shown if fit.settings.get(key)}
    run = {
        "sampler": fit.sampler,
        "device": device,
        "engine": "{} ({})".format(*fit.engine),
        "time": f"{job.compile_seconds:.1f} s compiling, {job.sample_seconds:.1f} s sampling",
    }
    out, doubts = Sections(data, settings, run), list[str]()
    if fit.chosen is not None:
        kappa, n_chains = fit.candidate.kappa, len(fit.candidate.chains)
        tuned = f", tuned over {len(fit.tuning.kappa)} values" if fit.tuning else ""
        out.settings = {"kappa": f"{kappa:g}{tuned}"} | settings
        run["draws"] = (
            f"{n_chains} chains of {fit.n_draws:,}, thinned by {job.thin}, "
            f"after {job.n_warmup:,} warm-up sweeps"
        )
        if fit.n_sampled is not None:
            rows = "" if job.problems[0].shards else ", and no training rows"
            run["this file"] = f"has {fit.n_draws:,} of each chain's {fit.n_sampled:,} draws{rows}"
        table, out.notes = _convergence(fit.trace()["probes"], fit.spreads())
        for component in fit.outcome.components:
            component.summarise(fit, posterior, out)
        run["WAIC"] = f"{fit.waic[repr(kappa)]:,.1f}"
        doubts = (
            diagnostics.too_few_draws(fit.trace()["probes"])
            if job.complete and not fit.n_sampled
            else []
        )
        doubts += _add_effects(table, out.effects)
        out.tables.append(table)
    tables = [
        _pairs("Data", data),
        columns,
        _pairs("Settings", out.settings),
        _pairs("Sampling", run),
    ]
    warnings = concerns(fit) + doubts + fit.misfits
    return Summary(
        fit.outcome.estimator,
        tables + out.tables,
        (warnings or ["No sign of trouble."]) + out.notes,
    )


def inference_data(fit: Fit, log_likelihood: np.ndarray | None) -> Any:
    """ArviZ's container: InferenceData before its version 1, and a DataTree from then on."""
    arviz, trace = plots.optional("arviz", "arviz"), fit.trace()
    total = trace["log_likelihood"] - fit.outcome.log_widths
    groups = {"posterior": {}, "sample_stats": {"total_log_likelihood": total}}
    for about in fit.traced.values():
        if (about.arviz or about.spread) and about.name in trace:
            groups[about.arviz or "posterior"][about.name] = trace[about.name]
    if log_likelihood is not None:
        groups["log_likelihood"] = {"y": log_likelihood}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims={"y": ["row"]})
    return arviz.from_dict(groups, dims={"y": ["row"]})


def _text(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _pairs(title: str, entries: dict[str, str]) -> list[list[str]]:
    return [[title, ""], *map(list, entries.items())]


def _describe(feature: Feature) -> list[str]:
    size = f"{len(feature.labels):,} levels" if feature.labels else f"{feature.n_codes} bins"
    size += " in order" if feature.labels and not feature.categorical else ""
    kind = f"{feature.units.kind}, {size}" if feature.usable else "constant, unused"
    return [str(feature.name), kind, f"{feature.n_missing:,}"]


def _convergence(
    probes: np.ndarray, spreads: dict[str, Spread]
) -> tuple[list[list[str]], list[str]]:
    """A table of what predictions depend on, and notes on any figure in it that looks bad."""
    table, notes = [["Convergence", "mean", "R-hat", "effective sample size"]], []
    if result := diagnostics.mixing(probes):
        for label, share in [("median", 0.5), ("worst 5%", 0.95)]:
            r_hat, ess = np.quantile(result.r_hat, share), np.quantile(result.ess, 1 - share)
            name = f"{len(result.ess)} fitted values, {label}"
            table.append([name, "", f"{r_hat:.3f}", f"{ess:,.0f}"])
        if np.median(result.r_hat) <= diagnostics.R_HAT_LIMIT < r_hat:
            notes.append(
                "The chains differ on a few fitted values, as BART's do. The bands pool them, and "
                "so include that doubt. More chains would steady those rows."
            )
    for name, (_, draws) in spreads.items():
        if result := diagnostics.mixing(draws):
            table.append(_line(name, draws, result))
            gap = diagnostics.gap_between_chains(spreads, name)
            if result.r_hat[0] > diagnostics.R_HAT_LIMIT and gap <= diagnostics.LARGE_GAP:
                notes.append(
                    f"{name} has a high R-hat, but the chains differ in it by too little to "
                    f"matter: it would move a predictive band by {gap:.1%}."
                )
    return table if len(table) > 1 else [*table, ["too few draws to tell", "", "", ""]], notes


def _add_effects(table: list[list[str]], effects: dict[str, np.ndarray]) -> list[str]:
    """Add the average effects to the table of convergence. Gives the doubts that they raise."""
    doubts = []
    for name, draws in effects.items():
        if result := diagnostics.mixing(draws):
            table.append(_line(name, draws, result))
            if result.r_hat[0] > diagnostics.R_HAT_LIMIT:
                doubts.append(
                    f"The chains disagree on the {name}: its split R-hat is {result.r_hat[0]:.2f}, "
                    "so another seed could change it. Raise n_chains and n_draws."
                )
    return doubts


def _line(name: str, draws: np.ndarray, result: diagnostics.Mixing) -> list[str]:
    return [name, f"{draws.mean():.4g}", f"{result.r_hat[0]:.3f}", f"{result.ess[0]:,.0f}"]
