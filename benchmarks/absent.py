"""The programs that a user can reach, compiled for a device that this machine does not have.

`gpu_compile` and `tpu_compile` share this. Nothing runs, so it gives counts and no times.
"""

import argparse
import itertools
import json
from pathlib import Path

import jax
import numpy as np

from benchmarks.common import show
from tsbart_jax import (
    Prior,
    Treatment,
    TSBARTClassifier,
    TSBARTCounts,
    TSBARTRegressor,
    TSBARTSurvival,
    datasets,
)
from tsbart_jax._data.rows import Data
from tsbart_jax._data.table import Table
from tsbart_jax._engines.accelerator import Gpu, Tpu
from tsbart_jax._fitting.plan import plan_fit
from tsbart_jax._planning.outcome import settings_of
from tsbart_jax._running import batch, chunk, scheduler
from tsbart_jax._running.placement import AXIS, LanesTogether, RowsApart

N_TREES, N_ROWS, N_SHARDS = 200, 100_000, 4


class OnlyShapes:
    """A placement that puts the shapes of arrays, where there is no memory for their values."""

    def __init__(self, devices):
        super().__init__(devices, Tpu if devices[0].platform == "tpu" else Gpu)

    def put(self, items):
        return jax.tree.map(lambda a: self.shaped((len(items), *a.shape), a, AXIS), items[0])

    def put_shared(self, value):
        return jax.tree.map(lambda a: self.shaped(a.shape, a), value)

    def shaped(self, shape, like, *axes):
        return jax.ShapeDtypeStruct(shape, like.dtype, sharding=self._sharding(*axes))


class AbsentLanes(OnlyShapes, LanesTogether):
    pass


class AbsentShards(OnlyShapes, RowsApart):
    pass


def regression(n_rows=N_ROWS, change=lambda X, rng: X, **settings):
    data = datasets.make_simulation1(n_rows, random_state=0)
    return TSBARTRegressor("t", **settings), change(data.X, np.random.default_rng(0)), data.y


def rounded():
    model, X, y = regression(rounded_to=1)
    return model, X, y.round()


def binary(sampler):
    _, X, y = regression()
    return TSBARTClassifier("t", sampler=sampler), X, y > np.median(y)


def classes():
    _, X, y = regression()
    return TSBARTClassifier("t"), X, np.digitize(y, np.quantile(y, [0.3, 0.6]))


def counts(**settings):
    _, X, y = regression()
    return TSBARTCounts("t", **settings), X, np.random.default_rng(0).poisson(np.exp(y / 2))


def cohort(**settings):
    data = datasets.make_stillbirth_cohort(random_state=0)
    return TSBARTSurvival(**settings), data.X, data.y


def continuous_time():
    _, X, _ = regression(10_000)
    time = np.random.default_rng(0).exponential(size=len(X))
    return TSBARTSurvival(), X, np.c_[time.clip(0, 2), time < 2]


def intervals():
    _, X, y = continuous_time()
    lower = np.floor(8 * y[:, 0]) / 8
    return (
        TSBARTSurvival(censoring="interval"),
        X,
        np.c_[lower, np.where(y[:, 1], lower + 1 / 8, np.inf)],
    )


def with_groups(X, rng):
    return X.assign(id=np.arange(len(X)) // 10)


def with_sites_and_arms(X, rng):
    return with_arms(with_groups(X, rng), rng).assign(site=np.arange(len(X)) // 1000)


def with_arms(X, rng):
    return X.assign(z=rng.random(len(X)) < 0.5)


def with_levels(n_levels):
    return lambda X, rng: X.assign(z=rng.integers(0, n_levels, len(X)))


def with_continuous_target(X, rng):
    return X.assign(t=X.t + rng.random(len(X)))


# Each gives an estimator and its data. Unless it says otherwise, there are `N_ROWS` rows.
ON_CHIP = 2**26  # bytes of temporary arrays that a TPU's chip holds
CASES = {
    "regression": regression,
    "cohort": cohort,
    "plain-regression": lambda: regression(prior=Prior(adaptive=False)),
    "plain-cohort": lambda: cohort(prior=Prior(adaptive=False)),
    "counts": counts,
    "classes": classes,
    "variance-forest": lambda: regression(variance="forest"),
    "nested": lambda: regression(change=with_sites_and_arms, groups=["site", "id"], treatment="z"),
    "small": lambda: regression(1000),
    "rounded": rounded,
    "noise": lambda: regression(variance="smooth", errors="student"),
    "skewed": lambda: regression(errors="skewed"),
    "power-and-zeros": lambda: counts(dispersion="power", zeros="extra"),
    "intervals": intervals,
    "latent": lambda: binary("latent"),
    "surrogate": lambda: binary("surrogate"),
    "rates": continuous_time,
    "groups": lambda: regression(change=with_groups, groups="id"),
    "treatment": lambda: regression(change=with_arms, treatment="z"),
    "four-arms": lambda: regression(change=with_levels(4), treatment=Treatment("z", control=0)),
    "dose": lambda: regression(change=with_levels(1000), treatment=Treatment("z", dose=True)),
    "sparse": lambda: regression(prior=Prior(sparse=True)),
    "all-moves": lambda: regression(moves="all"),
    "continuous": lambda: regression(change=with_continuous_target),
    "small-continuous": lambda: regression(1000, with_continuous_target),
    "kappas": lambda: regression(kappa="auto"),
    "continuous-kappas": lambda: regression(10_000, with_continuous_target, kappa="auto"),
    "shards": regression,
}


def planned(case, n_chains=4):
    """The job that an accelerator would be given."""
    model, X, y = CASES[case]()
    settings = settings_of(model.set_params(n_chains=n_chains, n_trees=N_TREES))
    data = Data(Table(X), y, np.ones(len(X)), {}, N_SHARDS if case == "shards" else 1)
    return plan_fit(settings, data, side_by_side=True).job


def lowered(job, placement):
    """Every program of a fit by name, with all the job's lanes in one batch; and a lane's state."""
    n_chains = 1 if isinstance(placement, RowsApart) else len(job.candidates[0].chains)
    chains = [(candidate, number) for candidate in job.candidates for number in range(n_chains)]
    items = [lane for chain in chains for lane in batch.make_lanes(job, *chain, placement)]
    lanes = placement.put_lanes(items)
    carry = jax.eval_shape(placement.jitted(chunk.begin), lanes, None, None)[0]
    carry = jax.tree.map(lambda a: placement.shaped(a.shape, a, AXIS), carry)
    calls = {
        chunk.advance: (carry, chunk.Span(*np.int32([0, 1, 0, 1]))),
        chunk.begin: (None, None),
        chunk.resume: (batch.storable(carry, items[0].model.terms), None),
        chunk.upkeep: (carry, np.float32(1)),
    } | ({chunk.warm_start: (carry, None)} if job.grown else {})
    programs = {
        function.__name__: lambda f=function, c=state, a=argument: placement.jitted(f).lower(
            lanes, c, placement.put_shared(a)
        )
        for function, (state, argument) in calls.items()
    }
    return programs, carry.state, len(chains)


def memory(compiled):
    """The bytes that one device needs to run it."""
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return held + sizes.temp_size_in_bytes


def padding_on_chip(candidate, n_lanes):
    """With few lanes, a TPU keeps padded matrices out of its main memory.

    It keeps them all if they fit, and otherwise about half of the first terms' that would.
    """
    totals = list(itertools.accumulate(term.tpu_padding() for term in candidate.terms.values()))
    fitting = [total for total in totals if n_lanes * total <= ON_CHIP]
    return totals[-1] if fitting == totals else max(fitting, default=0) / 2


def memory_columns(job, placement, compiled, n_lanes):
    """The compiler's figure for the largest of the programs, beside the one that sizes batches."""
    largest = max(compiled, key=lambda name: memory(compiled[name]))
    estimate = scheduler.lane_bytes(job, placement, job.candidates[-1])
    estimate -= placement.engine.pads_to_tiles * padding_on_chip(job.candidates[-1], n_lanes)
    return {
        "memory per lane, MB": memory(compiled[largest]) / n_lanes / 1e6,
        "estimate, MB": estimate / 1e6,
        "largest": largest,
    }


def parser(description, cases):
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--cases", nargs="+", choices=cases, default=cases)
    found.add_argument("--lanes", type=int, nargs="+", default=[4], help="chains for each kappa")
    found.add_argument("--sweep-only", action="store_true", help="skip a fit's other programs")
    found.add_argument("--json", type=Path, help="also write the rows here")
    return found


def report(rows, path):
    show(f"{N_TREES} trees, JAX {jax.__version__}", rows)
    if path:
        path.write_text(json.dumps(rows))
