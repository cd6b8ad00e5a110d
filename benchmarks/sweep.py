"""The sweep beside stochtree and bartz: one core, 200 trees, 8 values of t.

Our time is a whole second `fit` over its sweeps, half of them kept, and so is bartz's. stochtree's
is the difference between a long run and a short one, which forgives its set-up. The samplers take
turns for several rounds, and each figure is the median.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import peers
from benchmarks.common import announce, isolated, job_of, one_chain, show, timed
from tsbart_jax import datasets
from tsbart_jax._posterior.diagnostics import mixing

SWEEPS = {
    1_000: (1000, 400, 30),
    10_000: (600, 100, 6),
    100_000: (200, 20, 2),
}  # ours, bartz, stochtree


def draws_of_ours(*arguments):
    model = one_chain(*arguments)
    return lambda new: model.predict_draws(new)[0]


@jax.jit
def bare_pass(residual, index):
    """The least a sweep must do: for each tree, read every row's slot and update its residual."""
    return jax.lax.scan(lambda r, slots: (r + slots.astype(jnp.float32), None), residual, index)[0]


def bare_pass_seconds(n):
    arrays = jnp.zeros(n), jnp.ones((200, n), jnp.uint8)
    return min(timed(lambda: bare_pass(*arrays).block_until_ready())[0] for _ in range(10))


def race(n, n_rounds, with_mixing):
    data = datasets.make_simulation1(n, random_state=0)
    X, y, (ours, bartz, stochtree) = data.X, data.y, SWEEPS[n]
    compiling = job_of(
        one_chain(X, y, 250, 1) if ours > 250 else one_chain(X, y, 1, 1)
    ).compile_seconds
    bartz_first = timed(peers.fit_bartz, X, y, bartz // 2, bartz // 2)[0]
    peers.fit_stochtree(X[:100], y[:100], 1, 1)  # lest the first short run pay for its import
    rounds = []
    for _ in range(n_rounds):
        short, long = (timed(peers.fit_stochtree, X, y, k, k)[0] for k in (1, 1 + stochtree // 2))
        rounds.append(
            [
                timed(one_chain, X, y, ours // 2, ours // 2)[0] / ours,
                timed(peers.fit_bartz, X, y, bartz // 2, bartz // 2)[0] / bartz,
                (long - short) / stochtree,
                bare_pass_seconds(n),
            ]
        )
    per_sweep, of_bartz, of_stochtree, floor = np.median(rounds, axis=0)
    row = {
        "n": f"{n:,}",
        "ours, ms": per_sweep * 1e3,
        "stochtree, ms": of_stochtree * 1e3,
        "bartz, ms": of_bartz * 1e3,
        "speed over stochtree": of_stochtree / per_sweep,
        "time over bartz": per_sweep / of_bartz,
        "ns per row and tree": per_sweep / n / 200 * 1e9,
        "over a bare pass": per_sweep / floor,
        "compile, s": compiling,
        "bartz compile, s": bartz_first - of_bartz * bartz,
    }
    return row, effective_draws(data, per_sweep, of_bartz, of_stochtree) if with_mixing else []


def effective_draws(data, *seconds):
    """Of the fitted mean at 200 training rows, from one chain of 200 + 400 sweeps."""
    rows, probes = [], data.X[:200]
    fits = {
        "ours": draws_of_ours,
        "bartz": peers.fit_bartz,
        "stochtree": peers.fit_stochtree,
    }
    for (name, fit), per_sweep in zip(fits.items(), seconds, strict=True):
        predicting, draws = timed(fit(data.X, data.y, 200, 400), probes)
        share = np.median(mixing(draws[None]).ess) / 400
        error = np.sqrt(np.mean((draws.mean(0) - data.truth(probes)) ** 2))
        rows.append(
            {
                "sampler": name,
                "ESS per sweep": share,
                "ESS per s": share / per_sweep,
                "RMSE": error,
                "first prediction, s": predicting,
            }
        )
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=list(SWEEPS), choices=list(SWEEPS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--mixing", type=int, nargs="*", default=[1000], help="sizes to measure ESS at"
    )
    options = parser.parse_args()
    announce()
    results = [isolated(race, n, options.rounds, n in options.mixing) for n in options.sizes]
    show("Time per sweep", [row for row, _ in results])
    for row, mixed in results:
        if mixed:
            show(f"Effective draws at n = {row['n']}", mixed)
