"""The text that docstrings share, written once. `documented` copies it into each.

An entry `name/variant` is for a method that asks for that variant of the argument.

Arguments
---------
target : str or int
    The name or position of the column of `X` to be smooth in. Required.
kappa : float, sequence of float or "auto", default 1.0
    How often a leaf's curve is expected to cross zero over the target's range. A sequence, or
    "auto", is tuned over by WAIC.
n_trees : int, default 200
    The number of trees.
max_depth : int, default 6
    The greatest depth of a leaf.
max_leaves : int, optional
    The most leaves in a tree. By default 8, or 16 from 5,000 rows on.
n_chains : int, default 4
    Independent chains. Each settles on trees of its own, so more help more than longer ones.
n_warmup : int, default 500
    Sweeps of each chain that are discarded.
n_draws : int, default 500
    Draws that each chain keeps.
thin : int, default 1
    One draw is kept in so many sweeps.
baseline : {"smooth", "mean"}, default "smooth"
    The curve that all rows share: sampled with the trees, or the paper's fixed means.
warp : {"auto", "none", "log", "rank"}, default "auto"
    The axis on which curves are evenly smooth. Results stay in the target's units.
groups : str, int or list of them, optional
    The column that says whose row this is, or several that are nested or crossed. Each group gets
    a random effect that is a smooth curve; in survival, a frailty. A row with no known group gets
    the average over groups.
treatment : str, int or Treatment, optional
    A column of two values, whose effect is wanted. For more arms or for a dose, a `Treatment`.
weight_type : {"frequency", "sampling", "precision"}, default "frequency"
    What `sample_weight` is: copies of a row; survey or inverse-probability weights, whose scale
    does not matter; or, for the regressor, inverse variances up to a factor.
sort_classes : bool, optional
    True sorts `classes_` and the columns of `predict_proba`, as scikit-learn's scorers assume, and
    leaves the model as it is. False keeps an ordered `y`'s order. So does None, with a warning if
    that order is not sorted.
kernel : {"squared_exponential", "matern32", "matern52"} or kernels.Kernel
    The correlation of a leaf's curve. The default is the first.
prior : Prior, optional
    The hyperparameters.
moves : {"grow_prune", "all"}, default "grow_prune"
    "all" adds a pass of change and swap to every sweep.
init : {"auto", "roots", "grown"}, default "auto"
    Whether warm-up starts from trees with no split, or from trees grown to the data. "auto"
    grows them for a regression of 10,000 rows or more.
random_state : int or numpy.random.Generator, optional
    A seed repeats its draws on the same hardware and versions.
engine : {"auto", "native", "xla"}, default "auto"
    What runs the forests on a CPU. "auto" is the C++ kernel if it can run. Both make the same
    draws, to rounding.
n_jobs : int or None, default -1
    CPU threads. -1 is every core, and None is one.
devices : jax.Device or sequence of them, optional
    By default all those of JAX's default backend, but the CPU if the job is too small for a GPU.
shard_rows : bool, default False
    Split the rows over the devices, in place of the chains.
progress : bool or "auto", default "auto"
    A progress bar. "auto" shows it in a terminal or a notebook.
monotone : {"increasing", "decreasing"}, optional
    Project each draw's curve onto such functions of the target.
rounded_to : float, optional
    Responses on a multiple of this are taken as rounded to it, and others as exact.
exposure : str or int, optional
    The column of `X` that a count is in proportion to, such as person-years. No tree splits on it.
dispersion : {"learned", "power", "none"}, default "learned"
    The variance is mean + dispersion * mean^p. "learned" has p = 2, which is the usual negative
    binomial. "power" also learns p, from 1 to 2. "none" is Poisson.
zeros : {"ordinary", "extra"}, default "ordinary"
    "extra" adds a chance of a structural zero, which depends on the covariates and the target.
    Predictions and effects are then of the overall mean, zeros included.
variance : {"auto", "constant", "smooth", "forest"}, default "auto"
    "smooth" lets the noise change along the target; "forest", with the covariates and the
    treatment too. "auto" is "forest" for skewed errors, and otherwise "constant".
errors : {"normal", "student", "skewed"}, default "normal"
    "student" gives the noise heavy tails on both sides, which suits wild values. "skewed" learns
    its shape, which may change along the target. Predictions are still of the mean.
censoring : {"right", "interval"}, default "right"
    With "interval", `y` is (lower, upper): the event came after the first and by the second.
sampler : {"auto", "latent", "surrogate"}, default "auto"
    Albert and Chib's latent variables, or a Metropolis sampler that is faster for rare events.
grid/periods : int or sequence, optional
    The number of periods, or their end points. By default the distinct times if there are at
    most 50, and else periods that follow the events.
causes : sequence, optional
    The values of the event column that are competing events. The one other value is censoring.
X : DataFrame or array of shape (row, column)
    Raw columns, of any type. Frames are matched to training by name, and arrays by position.
X/curves : DataFrame or array of shape (row, column)
    As in training, but it may omit the target. Without a known group, a row gets the average.
X/importance : DataFrame or array of shape (row, column), optional
    The rows over which to measure `importance`. Shares of the splits mostly reflect the prior.
y : array-like of shape (row,)
    The outcomes, none missing.
y/survival : array-like of shape (row, 2), or structured array
    The time, and the event: 0/1 or Boolean, or with `causes` its cause. With
    `censoring="interval"`, the lower and the upper end. Equal ends are an exact time, and an upper
    end that is infinite or missing is right censoring.
sample_weight : array-like of shape (row,), optional
    Of the estimator's `weight_type`. By default a weight of k counts a row k times.
sample_weight/average : array-like of shape (row,), optional
    The rows' weights in the average.
population : bool, default False
    Widen the band for the sampling of the rows, so that it is for the average in the population
    that they came from. If `X` has ten or more known groups, it is those that were sampled.
per : {"period", "time"}, default "period"
    The unit of an event's density in continuous time. Only "time", which is per day for dates and
    durations, can be compared between models with different periods.
label : optional
    The class to give. Of two, it is by default the second.
checkpoint : path, optional
    The fit is saved there as it goes, and resumes from it if it is there.
checkpoint/until : path, optional
    The model is saved there as it goes. If the file has more draws of the same chains, they are
    taken up.
ess : float, default 400
    The effective sample size to reach, as the median over the fitted values that `summary` shows.
max_seconds : float, default 600
    About how long to go on for, at most.
checkpoint_seconds : float, default 30.0
    About how often to save.
entry : array-like of shape (row,), optional
    The time after which each row is at risk.
subject : array-like of shape (row,), optional
    Whose spell each row is, where covariates change or events recur. It needs `entry`.
n_draws/more : int
    How many draws to make.
latent : bool, default False
    Keep probabilities on the probit scale, and counts on the log scale.
grid : array-like of shape (point,), optional
    Values of the target. By default its training values, or 50 points if it had more. For
    survival, the periods' ends, and it may be called `times`.
times : array-like of shape (point,), optional
    Within the follow-up. By default the periods' ends. It may be called `grid`.
q : array-like of shape (share,), default (0.5,)
    Shares between 0 and 1.
q/centiles : array-like of shape (share,), optional
    Shares between 0 and 1. By default the 3rd, 10th, 25th, 50th, 75th, 90th and 97th centiles.
given : time or array-like of shape (row,), optional
    Condition on having had no event up to this time, which may be each row's own.
horizon : float or array-like of shape (horizon,)
    Lengths of time. They are durations if the times are dates or durations.
horizon/one : float
    The length of time within which the event counts. Required.
reference/explained : DataFrame or array of shape (row, column), optional
    The rows to compare with. By default a sample of 100 of the training rows.
data : bool, default True
    False leaves out the training rows, and the groups' labels and their own curves. The file then
    predicts, but cannot go on sampling. It still has the columns' names, levels and cut points.
n_draws/kept : int, optional
    Keep only so many of each chain's draws, evenly spread. The file then cannot go on sampling.
cause : value of the event column
    One of the model's `causes`.
cause/optional : value of the event column, optional
    One of the model's `causes`. By default, an event of any.
cause/compared : value of the event column, optional
    One of a survival model's `causes`. Its incidence takes the place of survival, and its hazard
    that of any event.
control_fraction : float, default 1.0
    If the data kept every event but only this share of the others, the odds are multiplied by it.
level : float, default 0.95
    The probability of each equal-tailed interval.
band : {"pointwise", "simultaneous"}, default "pointwise"
    "simultaneous" holds the whole of a curve, on its grid, with probability `level`.
reference : DataFrame or array of shape (row, column)
    Like `X`, with as many rows, or with one for them all.
average : bool, default False
    Average each side over the rows first, and compare the averages.
noise : bool, default False
    For a new observation, and not for its mean. The classifier does not take True.
column : str or int
    The covariate to set.
values : array-like of shape (value,), optional
    By default its levels or distinct values, or five of its quantiles in `X`.
centered : bool, default False
    Subtract each draw's curve at the first value.
scale : str, default "difference"
    "difference" and "ratio" compare means, rates, probabilities or survival, and "odds_ratio" the
    odds of the last two. Survival also has "rmst", "hazard_ratio" and "marginal_hazard_ratio". In
    an average, "hazard_ratio" divides hazards that are averaged over all the rows, while the
    marginal one is between the two average survival curves, as a trial's arms show it.
by : str or int, optional
    A column of `X`, each of whose values gets an average of its own.
by/table : str or int, optional
    A column of `X`, each of whose values gets rows of its own. The model need not know it.
arm : optional
    The arm or the dose that is compared with the control. It is needed beyond two arms.
at : value of the target, optional
    Where on the target to compare. By default each row is at its own value. Survival needs a time.
of : {"outcome", "effect"}, default "outcome"
    "effect" measures how far a treatment's effect moves, and so says which columns change it.
column/response : str or int
    The treatment, a covariate or the target.
values/response : array-like of shape (value,), optional
    By default its levels or distinct values, or 25 values from its 1st to its 99th centile. A
    dose's are kept to those that such rows had.
values/table : array-like of shape (value,), optional
    The arms or doses to compare with the control. By default every arm, or some centiles.
reference/response : value of the column, optional
    Compare each average with the one here. For a treatment, ratios default to its control.
by/plot : str or int, optional
    A column of `X`, each of whose values gets curves of its own. The model need not know it.
return_array : bool, default False
    Give the values at `unique_times_`, and not functions.
ax : matplotlib.axes.Axes, optional
    Where to draw. By default a new figure.
path : path
    The file.
**style
    Passed to Matplotlib's lines, such as `color` or `linestyle`.
**more
    For survival, `entry` and `subject`, as in `log_likelihood`.
attributes
    kappa_ : float
        The kappa that was used.
    waic_ : float
        Its WAIC, on the deviance scale. For survival in continuous time, it is of densities per
        unit of time.
    tuning_ : object
        If kappa was tuned: `kappa`, `waic`, `smoothed`, `threshold` and `plot()`.
    trace_ : dict of ndarray of shape (chain, draw)
        The scales, the log likelihood, the leaves per tree and the acceptance.
    feature_importances_ : ndarray of shape (column,)
        Each column's share of the splits, which mostly reflects the prior and misses the smooth
        term's lines. See `importance`.
    warp_ : str
        The axis that was used.
    sampler_ : str
        "gaussian", "latent" or "surrogate".
    engine_ : str
        "native" or "xla".
    complete_ : bool
        False if sampling was interrupted.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray of shape (column,)
        Their names, if all are text.
example/regression
    >>> from tsbart_jax import TSBARTRegressor, datasets
    >>> data = datasets.make_simulation1(300, random_state=0)  # synthetic
    >>> X, y = data.X, data.y
    >>> model = TSBARTRegressor("t", random_state=0).fit(X, y)
example/binary
    >>> from tsbart_jax import TSBARTClassifier, datasets
    >>> data = datasets.make_simulation1(300, random_state=0)  # synthetic
    >>> X, y = data.X, data.y > 0
    >>> model = TSBARTClassifier("t", random_state=0).fit(X, y)
example/counts
    >>> import numpy as np
    >>> from tsbart_jax import TSBARTCounts, datasets
    >>> data = datasets.make_simulation1(300, random_state=0)  # synthetic
    >>> X = data.X.assign(years=1 + data.X.index % 5)
    >>> y = np.random.default_rng(0).poisson(X.years * np.exp(data.y / 2))
    >>> model = TSBARTCounts("t", exposure="years", random_state=0).fit(X, y)
example/survival
    >>> from tsbart_jax import TSBARTSurvival, datasets
    >>> data = datasets.make_simulation2(300, random_state=0)  # synthetic
    >>> X, y = data.X, data.y
    >>> model = TSBARTSurvival(random_state=0).fit(X, y)
example/treatment
    >>> from tsbart_jax import TSBARTRegressor, datasets
    >>> data = datasets.make_simulation1(300, random_state=0)  # synthetic
    >>> X = data.X.assign(treated=data.X.index % 2)
    >>> model = TSBARTRegressor("t", treatment="treated", random_state=0)
    >>> model = model.fit(X, data.y + X.treated * X.t / 4)
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_ENTRIES = dict(re.findall(r"^\**([\w/]+)((?: : .*)?(?:\n    .*)+)", __doc__ or "", re.MULTILINE))


def documented(example: str = "", **variants: str) -> Callable[[Documented], Documented]:
    """Give a docstring its Parameters, and start its Examples with a fitted `model`."""

    def describe(parameter: inspect.Parameter) -> str:
        name, stars = parameter.name, "**" * (parameter.kind is parameter.VAR_KEYWORD)
        return stars + name + _ENTRIES[f"{name}/{variants[name]}" if name in variants else name]

    def fill(function: Documented) -> Documented:
        if function.__doc__:  # python -OO drops them
            summary, rest = re.split(
                r"(?=^\w+\n---)", inspect.cleandoc(function.__doc__), maxsplit=1, flags=re.M
            )
            arguments = inspect.signature(function).parameters.values()
            listed = "\n".join(describe(each) for each in arguments if each.name != "self")
            set_up = textwrap.dedent(_ENTRIES.get(f"example/{example}", ""))
            rest = rest.replace("Examples\n--------", f"Examples\n--------{set_up}")
            rest = rest.replace(
                "Attributes\n----------",
                "Attributes\n----------" + textwrap.dedent(_ENTRIES["attributes"]),
            )
            function.__doc__ = summary + (listed and f"Parameters\n----------\n{listed}\n\n") + rest
        return function

    return fill
