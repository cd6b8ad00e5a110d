"""Clocks, cores, memory and tables for the benchmarks."""

import contextlib
import json
import multiprocessing
import os
import platform
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from tsbart_jax import DataWarning, SamplingWarning, TSBARTRegressor

OUTPUT = Path("output/studies")
SHORT = {"n_chains": 2, "n_warmup": 300, "n_draws": 300, "random_state": 0}


def announce():
    """Print the machine, without which a figure means nothing."""
    info = Path("/proc/cpuinfo")
    names = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0].split(": ")[1] if names else platform.processor()
    print(
        f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, JAX "
        f"{jax.__version__}"
    )


def hush():
    """Benchmarks cut chains short on purpose, and report their own diagnostics."""
    warnings.simplefilter("ignore", SamplingWarning)
    warnings.simplefilter("ignore", DataWarning)


def timed(function, *arguments, **keywords):
    """The seconds that a call took, and its result."""
    start = time.perf_counter()
    result = function(*arguments, **keywords)
    return time.perf_counter() - start, result


def one_chain(X, y, n_warmup, n_draws):
    settings = {"n_warmup": n_warmup, "n_draws": n_draws, "n_chains": 1, "random_state": 0}
    return TSBARTRegressor(target="t", **settings).fit(X, y)


def job_of(model):
    """Where a fitted model keeps its compile and sampling times."""
    return model._fit.job


def peak_gb():
    """This process's peak resident memory, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


@contextlib.contextmanager
def on_cores(n_cores):
    """Processes started within inherit this many cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(before)[:n_cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def isolated(function, *arguments, n_cores=1):
    """Call a function in a fresh process, so that its compilations and its memory are its own."""
    context = multiprocessing.get_context("spawn")
    with on_cores(n_cores), ProcessPoolExecutor(1, context, hush) as pool:
        return pool.submit(function, *arguments).result()


def logged(name, function, *arguments):
    """`function(*arguments)`, unless the log `name` already has its result. So a study resumes."""
    OUTPUT.mkdir(parents=True, exist_ok=True)
    log, key = OUTPUT / f"{name}.jsonl", json.dumps(arguments)
    log.touch()
    for line in log.read_text().splitlines():
        with contextlib.suppress(ValueError):  # a line that a kill cut short
            if (entry := json.loads(line))[0] == key:
                return entry[1]
    result = function(*arguments)
    with log.open("a") as file:
        file.write("\n" + json.dumps([key, result], default=float))
    return result


def with_error(values, digits=3):
    """The mean, and its Monte Carlo standard error in brackets."""
    return f"{np.mean(values):.{digits}f} ({pd.Series(values).sem():.{digits}f})"


def rmse(first, second):
    return float(np.sqrt(np.mean((np.asarray(first) - np.asarray(second)) ** 2)))


def covered(lower, upper, truth):
    return float(np.mean((lower <= truth) & (truth <= upper)))


def show(title, rows):
    """Print rows of results as a Markdown table, and return it."""
    frame = pd.DataFrame(rows)
    lines = [list(frame), ["---"] * frame.shape[1], *frame.to_numpy(object)]
    table = "\n".join("| " + " | ".join(map(_text, line)) + " |" for line in lines)
    print(f"\n{title}\n\n{table}", flush=True)
    return table


def _text(value):
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
