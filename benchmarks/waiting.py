"""What a user waits for, with defaults on two cores: import, fit, prediction, checkpoints."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import announce, isolated, job_of, peak_gb, show, timed
from tsbart_jax import TSBARTRegressor, datasets
from tsbart_jax._estimators import files


def default_fit(n):
    data, writes, write = datasets.make_simulation1(n, random_state=0), [], files.write_model
    files.write_model = lambda *arguments: writes.append(timed(write, *arguments)[0])
    with tempfile.TemporaryDirectory() as folder:
        fit = TSBARTRegressor(target="t", random_state=0).fit
        seconds, model = timed(fit, data.X, data.y, checkpoint=Path(folder, "fit.tsbart"))
    return {
        "n": f"{n:,}",
        "fit, s": seconds,
        "of it compiling": job_of(model).compile_seconds,
        "of it checkpoints, %": 100 * sum(writes) / seconds,
        "peak GB": peak_gb(),
        "10,000 curves, s": timed(model.predict_curves, data.X[:10_000])[0],
        "10,000 means, s": timed(model.predict, data.X[:10_000])[0],
    }


def importing(module):
    return min(
        timed(subprocess.run, [sys.executable, "-c", f"import {module}"], check=True)[0]
        for _ in range(2)
    )


if __name__ == "__main__":
    announce()
    show("Default fits", [isolated(default_fit, n, n_cores=2) for n in (10_000, 100_000)])
    show(
        "Import, s",
        [{module: importing(module) for module in ("tsbart_jax", "bartz", "stochtree")}],
    )
