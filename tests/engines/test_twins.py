"""From one state and seed, each build of the kernel makes the JAX sampler's moves and leaves."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from tests import reference, tables
from tests.mcmc import toys
from tsbart_jax import Prior, _native
from tsbart_jax._data.layout import Occupied, choose_layout
from tsbart_jax._data.roles import Design
from tsbart_jax._data.table import Table
from tsbart_jax._engines.cpu import Cpu
from tsbart_jax._mcmc import sweep
from tsbart_jax._outcomes.continuous.gaussian import Gaussian, Noise
from tsbart_jax._outcomes.probit.surrogate import Surrogate
from tsbart_jax._posterior.native_sum import NativeSum

LAYOUTS = "panel", "blocks", "strips"
N_SWEEPS = 12  # in which rounding, of about 1e-6, tips one of 72 tests with a chance near 1e-4


def kernels():
    assert _native.kernel(), _native.why_absent()
    return list(_native.runnable())


def toy(kind, rank, max_leaves, n_profiles=203, surrogate=False, dtype=np.uint8, constant=False):
    """Columns: ordered with missing values, categorical, and ordered. The last has no rule."""
    rng = np.random.default_rng([rank, max_leaves])
    most = 30 if dtype is np.uint8 else 700
    codes = rng.integers([[0], [1], [1], [1]], [[most], [5], [30], [2]], (4, n_profiles))
    cells = Occupied(codes.astype(dtype), *np.nonzero(rng.random((n_profiles, 5)) < 0.8))
    if n_profiles == 1:
        cells = Occupied(cells.codes, np.zeros(1, int), np.zeros(1, int))
    layout = choose_layout(len(cells.knot), n_profiles, 5, kind)
    position, bins, knot = layout.place(cells)
    phi = np.float32(rng.normal(size=(5, rank)) / np.sqrt(rank))
    y = 2 * np.sin(9 * codes[0] / most)[cells.profile] + rng.normal(size=len(cells.knot))
    weight = layout.fill(position, rng.integers(1, 4, len(y)))
    if surrogate:
        events = weight * layout.fill(position, y > 0)
        likelihood = Surrogate(weight, events, 0 * weight, toys.NO_UNITS)
    else:
        noise = Noise(*np.float32([len(y) + 3, 1, 1, 0]))
        likelihood = Gaussian(noise, weight, layout.fill(position, y), *toys.NO_ROWS)
    missing, categorical = np.eye(4, dtype=bool)[:2]
    prior = reference.tree_prior([most - 1, 4, 29, 1], missing, categorical, 8, 0.95, 0.2)
    prior = replace(prior, n_usable=np.int32(0 if constant else 3))
    cells = Cpu(bins, phi[knot].swapaxes(1, 2), layout.shape[1])
    model = toys.alone(cells, likelihood, prior, 1, 6, max_leaves, True, "grow_prune")
    bands = (0, 1, 3) if rank % 3 == 0 else ()  # each tree then has precisions of its own
    return replace(
        model, terms={"forest": replace(model.terms["forest"], bands=bands[: min(rank, 4) - 1])}
    )


def ends(model):
    def chain(model):
        state = toys.run(jax.random.key(0), sweep.init(model), model, N_SWEEPS)
        return state, sweep.refresh(sweep.rebuild_caches(state, model), model)

    return jax.tree.map(np.asarray, toys.jit(chain, long=False)(model))


def assert_twins(model, monkeypatch):
    expected = ends(model)[0]
    for kernel in kernels():
        monkeypatch.setattr(_native, "_best", lambda kernel=kernel: kernel)
        for state in ends(toys.on_hardware(model, "native")):  # as carried, and made afresh
            theirs, ours = toys.forest(expected), toys.forest(state)
            jax.tree.map(np.testing.assert_array_equal, ours.trees, theirs.trees)
            np.testing.assert_array_equal(ours.index, theirs.index)
            np.testing.assert_allclose(ours.gram, theirs.gram, atol=1e-5 * theirs.gram.max())
            # Where no data see the leaves, their rounding goes with their size.
            size = max(np.abs(theirs.leaves).max(), 1)
            np.testing.assert_allclose(ours.leaves, theirs.leaves, atol=2e-3 * size)
            np.testing.assert_allclose(state.fit, expected.fit, atol=2e-4)
    return toys.forest(expected).trees


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("kind", "rank", "max_leaves", "surrogate"),
    [
        ("panel", 1, 2, False),
        ("blocks", 9, 13, True),
        ("strips", 6, 8, False),
        *(slow(LAYOUTS[k % 3], k, (3, 8, 16, 37, 128)[k % 5], k % 2) for k in range(1, 42)),
    ],
)
def test_the_same_moves_and_leaves(kind, rank, max_leaves, surrogate, monkeypatch):
    trees = assert_twins(toy(kind, rank, max_leaves, surrogate=surrogate), monkeypatch)
    assert trees.used.sum() > len(trees.leaf)


@pytest.mark.parametrize(
    "odd",
    [
        slow({"n_profiles": 1}),
        slow({"constant": True}),
        slow({"dtype": np.uint16}),
        slow({"dtype": np.uint32, "n_profiles": 2500}),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["panel", slow("blocks"), slow("strips")])
def test_odd_tables(kind, odd, monkeypatch):
    assert_twins(toy(kind, 3, 8, **odd), monkeypatch)


@pytest.mark.parametrize("width", [slow(1), slow(7), 13])
def test_rows_of_cells_that_are_no_multiple_of_a_vector(width, monkeypatch):
    rng = np.random.default_rng(0)
    bins = rng.integers(1, 9, (2, 3, width)).astype(np.uint8)
    basis = np.float32(rng.normal(size=(1, 2, width) if width > 7 else (3, 2, 1)))
    y, noise = np.float32(bins[0] > 4), Noise(*np.float32([3 * width + 3, 1, 1, 0]))
    prior = reference.tree_prior([8, 8], [False] * 2, [False] * 2, 6)
    likelihood = Gaussian(noise, 1 + y, y, *toys.NO_ROWS)
    cells = Cpu(bins, basis, 3 if width > 7 else 1)
    assert_twins(toys.alone(cells, likelihood, prior, 1, 5, 4, True, "grow_prune"), monkeypatch)


@pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # they have few trees
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("regressor", {}),
        slow("classifier", {}),
        slow("classifier", {"sampler": "surrogate"}),
        slow("survival", {}),
        slow("regressor", {"rounded_to": 0.5, "moves": "all", "init": "grown"}),
        slow("regressor", {"variance": "smooth", "errors": "student", "target": "age"}),
        slow("regressor", {"groups": "city", "prior": Prior(sparse=True)}),
        slow("survival", {"treatment": "smokes", "sampler": "surrogate"}),
    ],
    ids=str,
)
def test_the_same_first_draws_of_every_likelihood(kind, settings):
    first, second = (
        tables.fitted(kind, engine=engine, n_warmup=4, n_draws=6, n_chains=1, **settings)
        for engine in ("native", "xla")
    )
    assert (first.engine_, second.engine_) == ("native", "xla")
    np.testing.assert_allclose(first.trace_["n_leaves"], second.trace_["n_leaves"], rtol=2**-22)
    draws = (model.predict_draws(tables.covariates()) for model in (first, second))
    np.testing.assert_allclose(*draws, atol=1e-4)


@pytest.mark.parametrize("n_rows", [1, 37])
def test_the_same_sum_over_kept_trees(regressor, n_rows):
    (regions,) = regressor._posterior().surface.varying[:1]
    codes = regressor._fit.schema.design(Table(tables.covariates()[:n_rows])).codes
    for dtype in (np.uint8, np.uint16):
        design, shape = Design(codes.astype(dtype), {}), (n_rows, regions.rank, 60)
        regions.fill(design, expected := np.empty(shape))
        for kernel in kernels():
            found = np.zeros((n_rows, regions.rank + 2, 60))
            NativeSum.of(regions, kernel).fill(design, found[:, 1:-1])
            np.testing.assert_allclose(found, np.pad(expected, [[0], [1], [0]]), atol=1e-6)
