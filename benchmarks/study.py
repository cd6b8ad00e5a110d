"""What the paper's three studies share: resumable replicates, standard errors and comparators."""

import argparse
import warnings

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.common import OUTPUT, announce, hush, logged, show
from tsbart_jax import Prior, TSBARTSurvival


def parse(description, replicates, kappa):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=replicates)
    parser.add_argument("--sweeps", type=int, default=500, help="of one chain; half are warm-up")
    parser.add_argument("--kappa", type=float, nargs="+", default=kappa, help="the tuning grid")
    parser.add_argument("--paper-model", action="store_true", help="in place of the default model")
    announce()
    hush()
    return parser.parse_args()


def model_settings(options):
    paper = {"baseline": "mean", "warp": "none", "prior": Prior(learn_level=False)}
    return paper if options.paper_model else {}


def replicate(name, options, cells, function):
    """Run `function(cell, number, options)` where the log lacks it, and return all the rows."""
    log = f"{name}-{options.sweeps}-{'-'.join(f'{k:g}' for k in options.kappa)}"
    log += "-paper" * options.paper_model
    rows = [
        cell | row
        for cell in cells
        for number in range(options.replicates)
        for row in logged(log, lambda *key: function(*key, options), cell, number)
    ]
    return pd.DataFrame(rows)


def bart_sweeps(options):
    """Warm-up and draws. Ordinary BART mixes more slowly, so it gets twice our warm-up."""
    return options.sweeps, options.sweeps // 2


def publish(name, options, rows, figure):
    title = f"{options.replicates} replicates, {options.sweeps} sweeps, kappa in {options.kappa}"
    (OUTPUT / f"{name}.md").write_text(f"{title}\n\n{show(title, rows)}\n")
    figure.savefig(OUTPUT / f"{name}.png", dpi=130)


def person_periods(X, grid, y=None):
    """A row per subject and period, which the comparators need; with `y`, only those at risk."""
    rows = X.loc[X.index.repeat(len(grid))].assign(t=np.tile(grid, len(X)))
    if y is None:
        return rows
    time, event = (np.repeat(y.iloc[:, i].to_numpy(), len(grid)) for i in range(2))
    return rows[rows.t <= time], (event & (rows.t == time))[rows.t <= time].to_numpy(float)


def hazard_models(X, y, new, grid, options, seed):
    """Each method's (mean, lower, upper) hazards for the new subjects. `X` is numeric."""
    half, results = options.sweeps // 2, {}
    for name, kappa in [("tsBART, tuned", options.kappa), ("tsBART, default", 1.0)]:
        model = TSBARTSurvival(
            kappa=kappa, grid=grid, n_chains=1, n_warmup=half, n_draws=half, random_state=seed
        )
        curves = model.set_params(**model_settings(options)).fit(X, y).predict_hazard(new)
        results[name] = curves.mean, curves.lower, curves.upper
    (rows, events), new_rows = person_periods(X, grid, y), person_periods(new, grid)
    results["BART"] = _bart(rows, events, new_rows, options, seed)
    results |= _splines(rows, events, new_rows, grid)
    return {name: np.reshape(parts, (3, len(new), len(grid))) for name, parts in results.items()}


def _bart(rows, events, new_rows, options, seed):
    """Padded with rows marked as missing, so that replicates share their compilations."""
    n_padded = -(-len(rows) // 800) * 800
    order = np.arange(n_padded) % len(rows)
    settings = {"outcome_type": "binary", "missing": np.arange(n_padded) >= len(rows), "seed": seed}
    draws = peers.fit_bartz(rows.iloc[order], events[order], *bart_sweeps(options), **settings)(
        new_rows
    )
    return draws.mean(0), *np.quantile(draws, [0.025, 0.975], axis=0)


def _splines(rows, events, new_rows, grid):
    """Logistic models: B-splines in t with 7 degrees of freedom, and P-splines chosen by AIC."""
    import statsmodels.api as sm
    from scipy import special
    from statsmodels.gam.api import BSplines, GLMGam

    def smoother(df):
        knots = [{"spacing": "equal", "lower_bound": grid[0], "upper_bound": grid[-1]}]
        return BSplines(rows[["t"]].to_numpy(float), [df], [3], knot_kwds=knots)

    def design(table, basis, interact=False):
        x = sm.add_constant(table.drop(columns="t").to_numpy(float), has_constant="add")
        curves = basis.transform(table[["t"]].to_numpy(float))
        return np.c_[
            x, (x[:, :, None] * curves[:, None]).reshape(len(x), -1) if interact else curves
        ]

    def bands(fit, matrix):
        mean = matrix @ fit.params
        error = np.sqrt(np.maximum(((matrix @ fit.cov_params()) * matrix).sum(1), 0))
        return special.expit([mean, mean - 1.96 * error, mean + 1.96 * error])

    results, binomial, plain, rich = {}, sm.families.Binomial(), smoother(7), smoother(9)
    with warnings.catch_warnings(action="ignore"):  # the interaction model can separate
        for name, interact in [("Splines 1", False), ("Splines 2", True)]:
            fit = sm.GLM(events, design(rows, plain, interact), binomial).fit(maxiter=25)
            results[name] = bands(fit, design(new_rows, plain, interact))
        linear = design(rows, rich)[:, : rows.shape[1]]
        penalties = 10.0 ** np.arange(-4, 2) * np.ptp(grid) ** 3
        fits = [
            GLMGam(events, linear, rich, alpha=alpha, family=binomial).fit() for alpha in penalties
        ]
    return results | {
        "P-splines": bands(min(fits, key=lambda fit: fit.aic), design(new_rows, rich))
    }
