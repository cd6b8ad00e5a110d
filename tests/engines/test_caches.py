"""Proof 5: caches against recomputation, and each layout and reduction against the others."""

import jax
import numpy as np
import pytest

from tests import reference
from tests.mcmc import toys
from tsbart_jax._data.layout import Occupied, choose_layout
from tsbart_jax._engines.cpu import CACHED, SMALL
from tsbart_jax._mcmc import sweep
from tsbart_jax._outcomes.continuous.gaussian import Gaussian, Noise

RNG = np.random.default_rng(0)
CODES = RNG.integers([[0], [1], [1]], [[30], [5], [30]], (3, 1500)).astype(np.uint8)
CELLS = Occupied(CODES, *np.nonzero(RNG.random((1500, 4)) < 0.8))
PHI, WEIGHT = np.float32(RNG.normal(size=(4, 3))), RNG.uniform(0.5, 2, len(CELLS.knot))
ROWS = CODES[:, CELLS.profile]
Y = np.sin(ROWS[0] / 4) * (ROWS[1] == 2) * PHI[CELLS.knot, 0] + RNG.normal(size=len(WEIGHT))
PRIOR = reference.tree_prior([29, 4, 29], [True, False, False], [False, True, False], 6, 0.95, 0.3)


def build(kind, hardware, moves, learn_scale=True):
    layout = choose_layout(len(Y), CODES.shape[1], len(PHI), kind)
    position, bins, knot = layout.place(CELLS)
    noise = Noise(*np.float32([len(Y), 1, 1, 0]))
    likelihood = Gaussian(
        noise, layout.fill(position, WEIGHT), layout.fill(position, Y), *toys.NO_ROWS
    )
    cells = toys.at_a_cpus_rates(hardware)(bins, PHI[knot].swapaxes(1, 2), layout.shape[1])
    assert cells.size >= SMALL  # so that the looping paths run
    return toys.alone(cells, likelihood, PRIOR, 1, 4, 12, learn_scale, moves), position


def chain(model, n_sweeps):
    def run(model):
        return toys.run(jax.random.key(0), sweep.init(model), model, n_sweeps)

    return toys.jit(run, long=n_sweeps > 100)(model)


@pytest.mark.parametrize("moves", ["grow_prune", pytest.param("all", marks=pytest.mark.slow)])
def test_caches_match_recomputation(moves, monkeypatch):
    monkeypatch.setattr(
        "tsbart_jax._components.forests.sampler.FEW_TREES", 0
    )  # so that the fit is carried through all the sweeps
    model, position = build("blocks", "cpu", moves, learn_scale=False)
    state = jax.tree.map(np.asarray, chain(model, 500))
    assert toys.forest(state).trees.used.sum(1).max() > 4
    check_caches(state, position, 2000)


def check_caches(state, position, n_updates):
    """Against each row's walk down each tree. Gives the fit."""
    forest, fit = toys.forest(state), np.zeros(len(Y))
    for number, tree in enumerate(reference.as_dicts(forest.trees)):
        slots = list(forest.trees.leaf[number])
        slot = np.array([slots.index(reference.leaf_of(tree, row)) for row in ROWS.T])
        index = np.broadcast_to(forest.cell_slots[number], state.fit.shape)
        np.testing.assert_array_equal(index.ravel()[position], slot)
        phi = PHI[CELLS.knot].astype(float)
        gram = np.einsum("cl,c,ci,cj->lij", np.eye(12)[slot], WEIGHT, phi, phi)
        np.testing.assert_allclose(forest.gram[number], gram, atol=1e-6 * np.abs(gram).max())
        fit += (forest.leaves[number, slot] * phi).sum(1)
    # Float32 updates of values below 8 drift by about the root of their number, in roundings.
    np.testing.assert_allclose(
        state.fit.ravel()[position], fit, atol=reference.Z * np.sqrt(n_updates) * 2**-21
    )
    return fit


@pytest.mark.slow
def test_updates_of_eta_do_not_compound_a_small_forests_rounding():
    rng, weight = np.random.default_rng(0), np.ones((2, 4), np.float32)
    noise = Noise(*np.float32([11, 1, 1, 0]))
    likelihood = Gaussian(noise, weight, np.float32(rng.normal(size=(2, 4))), *toys.NO_ROWS)
    prior = reference.tree_prior([4], [False], [False], 3)
    model = toys.panel([[1], [2], [3], [4]], likelihood, prior, 1, 4, learn_scale=True)
    model, keys = jax.device_put(model), jax.random.split(jax.random.key(0), 50)
    states = toys.jit(jax.vmap(lambda key: toys.run(key, sweep.init(model), model, 250)))(keys)
    leaves = np.asarray(toys.forest(states).leaves[:, 0], float)
    chosen = np.take_along_axis(leaves, np.int32(toys.forest(states).index[:, 0, 0, :, None]), 1)
    # One sweep rounds values below 8 a few times, and then multiplies them by less than 20.
    np.testing.assert_allclose(states.fit, toys.BASIS[:, 0] @ chosen.swapaxes(1, 2), atol=2e-5)


@pytest.mark.slow
def test_layouts_and_reductions_give_the_same_sweeps(monkeypatch):
    results = []
    monkeypatch.setattr(
        "tsbart_jax._engines.accelerator.LONG_ROW", 1000
    )  # a panel's, but no block's
    monkeypatch.setattr("tsbart_jax._engines.cells.MANY_CELLS", 6100)  # likewise
    for kind, hardware, cached in [
        ("blocks", "cpu", CACHED),
        ("panel", "cpu", 0),
        ("strips", "cpu", CACHED),
        ("panel", "gpu", CACHED),
        ("panel", "tpu", CACHED),
    ]:
        monkeypatch.setattr("tsbart_jax._engines.cpu.CACHED", cached)
        model, position = build(kind, hardware, "grow_prune")
        state = chain(model, 24)
        results.append(
            (
                toys.forest(state).trees.leaf,
                state.fit.ravel()[position],
                toys.scale(state),
                state.working.sigma,
            )
        )
    assert (results[0][0] > 0).sum() > 8
    for other in results[1:]:
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), results[0], other)
