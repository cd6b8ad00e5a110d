"""Tuning eight kappa values: against stochtree on the same bases, and two cores against one."""

from benchmarks import peers
from benchmarks.common import announce, isolated, job_of, show, timed
from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax._results.tuning import AUTO_GRID

SWEEPS = 200
PEER_SWEEPS = {1_000: 10, 10_000: 2}  # stochtree's time per sweep is scaled up to SWEEPS


def tune(data, n_sweeps, n_jobs):
    sweeps = {"n_warmup": n_sweeps // 2, "n_draws": n_sweeps // 2}
    model = TSBARTRegressor(
        target="t", kappa="auto", n_chains=1, n_jobs=n_jobs, random_state=0, **sweeps
    )
    seconds = timed(model.fit, data.X, data.y)[0]
    return seconds - job_of(model).compile_seconds, job_of(model).compile_seconds


def race(n):
    data, n_peer = datasets.make_simulation1(n, random_state=0), PEER_SWEEPS[n]
    compiling = tune(data, 2, 1)[1]
    one, two = (tune(data, SWEEPS, n_jobs)[0] for n_jobs in (1, 2))
    peers.fit_stochtree(data.X[:100], data.y[:100], 1, 1)  # its import is not timed
    peer = 0.0
    for kappa in AUTO_GRID:
        short, long = (
            timed(peers.fit_stochtree, data.X, data.y, k, k, kappa)[0] for k in (1, 1 + n_peer // 2)
        )
        peer += (long - short) / n_peer * SWEEPS
    return {
        "n": f"{n:,}",
        "ours, one thread, s": one,
        "stochtree, one thread, s": peer,
        "ratio": peer / one,
        "ours, two threads, s": two,
        "two over one": one / two,
        "compile, s": compiling,
    }


if __name__ == "__main__":
    announce()
    show(
        f"Eight values of kappa, {SWEEPS} sweeps each",
        [isolated(race, n, n_cores=2) for n in PEER_SWEEPS],
    )
