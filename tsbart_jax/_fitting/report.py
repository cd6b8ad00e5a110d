"""What `summary` and `to_arviz` say of a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsbart_jax._data.features import Feature
from tsbart_jax._fitting.fit import Fit
from tsbart_jax._posterior import causal, diagnostics, plots
from tsbart_jax._posterior.groups import GroupCurves
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._posterior.summary import Summary

MOST_COLUMNS = 40
DEVICE = "device"  # the one fact that is shown with the run, and not with the data
SHOWN_SETTINGS = (
    "n_trees",
    "max_depth",
    "baseline",
    "kernel",
    "moves",
    "monotone",
    "rounded_to",
    "variance",
    "errors",
    "dispersion",
    "prior",
)


def limits(fit: Fit) -> dict[str, float]:
    """The share of trees at each limit."""
    forest = fit.candidate.terms["forest"]
    return diagnostics.shares_at_limits(
        fit.forests("forest"), int(forest.tree_prior.max_depth), forest.max_leaves
    )


def concerns(fit: Fit) -> list[str]:
    """All that is worth a warning."""
    if not fit.job.complete:
        return [
            f"Incomplete: sampling was interrupted with {fit.n_draws:,} of {fit.job.n_draws:,} "
            "draws per chain. They are kept, and complete_ is False. sample_more(n_draws) "
            "continues. To stop a loop of fits, press Ctrl-C again within ten seconds."
        ]
    trace = fit.trace() | fit.outcome.spreads(fit)
    found = diagnostics.concerns(trace, limits(fit)) + fit.outcome.concerns(fit)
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
    settings = {key: str(fit.settings[key]) for key in SHOWN_SETTINGS if fit.settings.get(key)}
    run = {
        "sampler": fit.sampler,
        "device": device,
        "engine": "{} ({})".format(*fit.engine),
        "time": f"{job.compile_seconds:.1f} s compiling, {job.sample_seconds:.1f} s sampling",
    }
    convergence, doubts, notes = [], list[str](), list[str]()
    if fit.chosen is not None:
        candidate, trace, forest = fit.candidate, fit.trace(), fit.candidate.terms["forest"]
        tuned = f", tuned over {len(fit.tuning.kappa)} values" if fit.tuning else ""
        settings = {"kappa": f"{candidate.kappa:g}{tuned} (rank {forest.basis.rank})"} | settings
        if rough := candidate.terms.get("rough"):
            settings["adaptive"] = (
                f"yes, with {rough.n_trees} rough trees of rank {rough.basis.rank}"
            )
        run["draws"] = (
            f"{len(candidate.chains)} chains of {fit.n_draws:,}, thinned by {job.thin}, "
            f"after {job.n_warmup:,} warm-up sweeps"
        )
        run["acceptance"] = f"{trace['acceptance'].mean():.0%} of tree proposals"
        if fit.sampler == "surrogate":
            run["acceptance"] += f", {trace['block_acceptance'].mean():.0%} of blocks"
        run["leaves per tree"] = f"{trace['n_leaves'].mean():.2f}, of at most {forest.max_leaves}"
        for limit, share in limits(fit).items():
            verdict = "binds" if share > diagnostics.BINDING_SHARE else "does not bind"
            run[f"{limit} limit"] = f"{verdict} ({share:.1%} of trees reach it)"
        run["WAIC"] = f"{fit.waic[repr(candidate.kappa)]:,.1f}"
        effects = {} if fit.sample is None else causal.headline(posterior(), fit.sample)
        for name, draws in effects.items():
            assert fit.sample is not None
            mean, lower, upper = mean_and_band(draws.flatten(), 0.95)
            over = f"over {len(fit.sample['weight']):,} rows"
            data[name] = f"{mean:.4g}, 95% from {lower:.4g} to {upper:.4g}, {over}"
        table, notes = _convergence(trace | fit.outcome.spreads(fit))
        doubts = _add_effects(table, effects)
        convergence = [*([_between_groups(posterior())] if fit.schema.groups else []), table]
    tables = [_pairs("Data", data), columns, _pairs("Settings", settings), _pairs("Sampling", run)]
    return Summary(
        fit.outcome.estimator,
        tables + convergence,
        (concerns(fit) + doubts + fit.misfits or ["No sign of trouble."]) + notes,
    )


def inference_data(trace: dict[str, np.ndarray], log_likelihood: np.ndarray | None) -> Any:
    """ArviZ's container: InferenceData before its version 1, and a DataTree from then on."""
    arviz = plots.optional("arviz", "arviz")
    stats = {"acceptance": trace["acceptance"], "total_log_likelihood": trace["log_likelihood"]}
    posterior = {name: trace[name] for name in ("scale", "n_leaves")} | diagnostics.spreads(trace)
    groups = {"posterior": posterior, "sample_stats": stats}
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


def _between_groups(posterior: Posterior) -> list[list[str]]:
    """The posterior median of each sd, at the start, the middle and the end of the target."""
    target, schema = posterior.target, posterior.schema
    values = np.linspace(target.axis.low, target.axis.high, 3)
    table = [["sd between groups", *(f"at {text}" for text in target.describe(values))]]
    for term in posterior.surface.varying:
        if isinstance(effect := term.core, GroupCurves):
            name = schema.names[schema.groupings[effect.mark].position]
            sds = np.sqrt(np.median(effect.variances(target.position(values)), 1))
            label = f"{name}, in the treatment's effect" if term.of_treatment else str(name)
            table.append([label, *(f"{sd * posterior.link.unit:.3g}" for sd in sds)])
    return table


def _convergence(trace: dict[str, np.ndarray]) -> tuple[list[list[str]], list[str]]:
    """A table of what predictions depend on, and notes on any figure in it that looks bad."""
    table, notes = [["Convergence", "mean", "R-hat", "effective sample size"]], []
    if result := diagnostics.mixing(trace["probes"]):
        for label, share in [("median", 0.5), ("worst 5%", 0.95)]:
            r_hat, ess = np.quantile(result.r_hat, share), np.quantile(result.ess, 1 - share)
            name = f"{len(result.ess)} fitted values, {label}"
            table.append([name, "", f"{r_hat:.3f}", f"{ess:,.0f}"])
        if np.median(result.r_hat) <= diagnostics.R_HAT_LIMIT < r_hat:
            notes.append(
                "The chains differ on a few fitted values, as BART's do. The bands pool them, and "
                "so include that doubt. More chains would steady those rows."
            )
    for name, draws in diagnostics.spreads(trace).items():
        if result := diagnostics.mixing(draws):
            table.append(_line(name, draws, result))
            gap = diagnostics.gap_between_chains(trace, name)
            if result.r_hat[0] > diagnostics.R_HAT_LIMIT and gap <= diagnostics.LARGE_GAP:
                notes.append(
                    f"{name} has a high R-hat, but the chains differ in it by too little to "
                    f"matter: it would move a predictive band by {gap:.1%}."
                )
    notes.append(
        f"The forest's scale, {trace['scale'].mean():.4g}, is not in the table. It mixes slowly "
        "because many forests give the same fit, and predictions depend only on that fit."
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
