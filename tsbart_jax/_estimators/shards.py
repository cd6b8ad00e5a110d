"""Training rows into the sampler's arrays, for each likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from tsbart_jax._checks import refuse_rows
from tsbart_jax._data.collapse import Tally, limit_trials, tally_histories, tally_rows
from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import Layout, Numbers, Occupied, choose_layout, group, round_up
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.periods import Exposure
from tsbart_jax._data.schema import Codes, Points, Schema, Target
from tsbart_jax._mcmc.likelihoods.base import Likelihood
from tsbart_jax._mcmc.likelihoods.gaussian import Gaussian, Noise
from tsbart_jax._mcmc.likelihoods.latent import Latent
from tsbart_jax._mcmc.likelihoods.probit import Histories, Trials
from tsbart_jax._mcmc.likelihoods.rounded import Rounded
from tsbart_jax._mcmc.likelihoods.surrogate import Surrogate
from tsbart_jax._model.baseline import Baseline, probit_baseline
from tsbart_jax._model.prior import Prior
from tsbart_jax._running.job import Shard
from tsbart_jax._running.memory import require_memory

SAMPLERS = ("auto", "latent", "surrogate")
N_PROBES = 100
RARE, CROWDED = (
    0.01,
    8,
)  # the surrogate wins below this event rate, or above this many trials a cell


@dataclass(frozen=True)
class Rows:
    """This host's rows that have weight, as the sampler will see them."""

    schema: Schema
    target: Target
    codes: Codes
    weight: Weights
    knots: Float[np.ndarray, " knot"]
    knot: Int[np.ndarray, " row"] | None  # None for survival, where a row has many
    peers: Peers

    def parts(self) -> list[np.ndarray | slice]:
        """The rows of each of this host's shards. Equal profiles stay together where they can."""
        n_shards, n_rows = self.peers.n_shards, len(self.weight)
        if n_shards == 1:
            return [slice(None)]
        if n_rows < n_shards:
            raise ValueError(f"{n_rows} rows cannot fill {n_shards} shards. Use fewer devices.")
        return list(np.array_split(np.argsort(group(*self.codes)[0], kind="stable"), n_shards))

    def tallies(self, y: Points) -> list[Tally]:
        """Each shard's cells, for an outcome with one value per row."""
        assert self.knot is not None
        return [
            tally_rows(self.codes[:, p], self.knot[p], y[p], self.weight[p]) for p in self.parts()
        ]

    def histories(self, exposure: Exposure) -> list[Tally]:
        """Each shard's cells, for survival."""
        return [
            tally_histories(
                self.codes[:, p],
                Exposure(*(a[p] for a in exposure)),
                self.weight[p],
                len(self.knots),
            )
            for p in self.parts()
        ]


class Arranged(NamedTuple):
    """What an estimator makes of its outcome."""

    baseline: Baseline
    shards: list[Shard]
    tau0: float
    sampler: str


def noise_prior(prior: Prior, sigma: float, n_rows: float, squares: float) -> Noise:
    """Puts probability q below `sigma`. `squares` is the spread within cells."""
    nu_lambda = sigma**2 * special.chdtri(prior.nu, prior.q)
    return Noise(*np.array([prior.nu + n_rows, nu_lambda + squares, sigma], np.float32))


def gaussian_shards(
    rows: Rows, y: Points, prior: Prior, sigma: float, kind: str | None = None
) -> list[Shard]:
    """For a standardised response less its baseline."""
    tallies = rows.tallies(y)
    within = sum(
        t.units["weight"] @ (t.units["y"] - (t.total / t.weight)[t.units["cell"]]) ** 2
        for t in tallies
    )
    noise = noise_prior(prior, sigma, *rows.peers.sum([rows.weight.sum(), within]))

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        weight, mean = (
            layout.fill(position, a) for a in (tally.weight, tally.total / tally.weight)
        )
        return Gaussian(weight, mean, noise, units["cell"], units["y"], units["weight"])

    return _pack(rows, tallies, build, kind)


def rounded_shards(rows: Rows, y: Points, width: Points, prior: Prior, sigma: float) -> list[Shard]:
    """Every rounded row needs an exact value of its own, so rows are repeated and not collapsed."""
    remedy = "With rounded_to each copy of a row is sampled: use whole weights."
    refuse_rows((rows.weight % 1 > 0) & (width > 0), "sample_weight is fractional", remedy)
    require_memory({"sample_weight": 200.0 * rows.weight.sum()})
    assert rows.knot is not None
    copies, tallies = np.where(width > 0, rows.weight, 1).astype(np.int64), []
    for part in rows.parts():
        row = np.repeat(np.arange(len(y))[part], copies[part])
        cells = Occupied(rows.codes[:, row], np.arange(len(row)), rows.knot[row])
        tallies.append(Tally(cells, (rows.weight / copies)[row], y[row], {"width": width[row]}))
    noise = noise_prior(prior, sigma, rows.peers.sum(rows.weight.sum()), 0.0)

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        arrays = tally.weight, tally.total, tally.units["width"]
        weight, recorded, width = (layout.fill(position, array) for array in arrays)
        return Rounded(weight, recorded, width, noise)

    return _pack(rows, tallies, build)


def arrange_probit(
    rows: Rows, tallies: list[Tally], prior: Prior, sampler: str, smooth: bool, kind: str | None
) -> Arranged:
    """Fit the baseline, choose the sampler and pack the counts."""
    if (prior.nu, prior.q, prior.sigma) != (Prior.nu, Prior.q, None):
        raise ValueError("A probit model has no noise to set. Remove nu, q and sigma from Prior.")
    peers, n_knots = rows.peers, len(rows.knots)
    totals = [[np.bincount(t.cells.knot, a, n_knots) for a in (t.weight, t.total)] for t in tallies]
    trials, events = peers.sum(np.sum(totals, axis=0))
    baseline = probit_baseline(rows.knots, trials, events, smooth, bool(rows.target.axis.period))
    per_cell = trials.sum() / peers.sum(sum(len(t.weight) for t in tallies))
    fractional = bool(peers.max((rows.weight % 1 > 0).any()))
    if sampler == "auto":
        rate = events.sum() / trials.sum()
        sampler = (
            "surrogate"
            if fractional or min(rate, 1 - rate) < RARE or per_cell > CROWDED
            else "latent"
        )
    if sampler == "latent":
        if fractional:
            raise ValueError(
                "sampler='latent' needs whole sample_weight values. Use sampler='auto'."
            )
        tallies = [limit_trials(tally, int(2 * per_cell)) for tally in tallies]
    offsets = baseline(rows.knots)

    def build(tally: Tally, layout: Layout, position: Numbers, units: dict[str, Any]) -> Likelihood:
        arrays = tally.weight, tally.total, offsets[tally.cells.knot]
        trials, events, offset = (layout.fill(position, array) for array in arrays)
        each = (
            Trials(units["cell"], units["y"] > 0, units["weight"])
            if "y" in units
            else Histories(**units)
        )
        return (Latent if sampler == "latent" else Surrogate)(trials, events, offset, each)

    return Arranged(baseline, _pack(rows, tallies, build, kind), prior.tau0 or 1.0, sampler)


def _pack(
    rows: Rows,
    tallies: list[Tally],
    build: Callable[[Tally, Layout, Numbers, dict[str, Any]], Likelihood],
    kind: str | None = None,
) -> list[Shard]:
    """Give every shard of every host the same shapes."""
    sizes = [
        (
            len(tally.weight),
            tally.cells.codes.shape[1],
            max(map(len, tally.units.values())),
            np.bincount(tally.cells.knot).max(initial=0),
        )
        for tally in tallies
    ]
    n_cells, n_profiles, n_units, fullest = map(int, rows.peers.max(np.max(sizes, axis=0)))
    layout, shards = choose_layout(n_cells, n_profiles, len(rows.knots), kind, fullest), []
    for tally in tallies:
        position, bins, knot = layout.place(tally.cells)
        units = {}
        for name, values in tally.units.items():
            values = position[values] if name == "cell" else values
            dtype = {"f": np.float32, "i": np.int32, "b": bool}[values.dtype.kind]
            units[name] = np.pad(values.astype(dtype), (0, round_up(n_units) - len(values)))
        probes = np.random.default_rng(0).choice(
            position, N_PROBES, p=tally.weight / tally.weight.sum()
        )
        shards.append(
            Shard(
                bins,
                knot,
                layout.shape[1],
                build(tally, layout, position, units),
                probes.astype(np.int32),
            )
        )
    return shards
