"""Time against the number of lanes, on whatever backend JAX finds. It needs no peer."""

import argparse

import jax

from benchmarks.common import announce, hush, job_of, show
from tsbart_jax import TSBARTRegressor, datasets

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--lanes", type=int, nargs="+", default=[1, 2, 4, 16, 40])
    parser.add_argument("--sweeps", type=int, default=100)
    options = parser.parse_args()
    announce()
    hush()
    data, rows = datasets.make_simulation1(options.rows, random_state=0), []
    for n_lanes in options.lanes:
        sweeps = {"n_warmup": options.sweeps // 2, "n_draws": options.sweeps // 2}
        job = job_of(TSBARTRegressor(target="t", n_chains=n_lanes, **sweeps).fit(data.X, data.y))
        per_lane = 1e3 * job.sample_seconds / job.n_sweeps / n_lanes
        rows.append(
            {
                "lanes": n_lanes,
                "compile, s": job.compile_seconds,
                "sampling, s": job.sample_seconds,
                "ms per lane and sweep": per_lane,
            }
        )
    show(
        f"{options.rows:,} rows on {jax.local_device_count()} x {jax.devices()[0].device_kind}",
        rows,
    )
