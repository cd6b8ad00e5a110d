"""Peers that are R packages, run through Rscript. conda-forge has them as r-dbarts and r-mgcv."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

READ = 'train <- read.csv("train.csv"); new <- read.csv("new.csv")'
DBARTS = """
seconds <- system.time(fit <- dbarts::bart2(
    y ~ ., train, test = new, n.trees = 200L, n.burn = 500L, n.samples = 500L, n.chains = 4L,
    n.threads = 1L, seed = {seed}L, combineChains = FALSE, keepTrainingFits = FALSE, verbose = FALSE
))[["elapsed"]]
result <- c(seconds, aperm(fit$yhat.test))
"""
# A spline in each column that has ten values or more, and a line in the others. `select` lets a
# whole spline be shrunk away.
MGCV = """
term <- function(name) {
    if (length(unique(train[[name]])) >= 10) sprintf("s(%s, bs = 'cr', k = 8)", name) else name
}
formula <- reformulate(sapply(names(new), term), "y")
result <- predict(mgcv::bam(formula, data = train, select = TRUE), new)
"""


def run(script, X, y, new):
    """The script's numbers in `result`. It gets tables `train`, with the column y, and `new`."""
    names = [f"x{i}" for i in range(X.shape[1])]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        X.set_axis(names, axis=1).assign(y=np.asarray(y)).to_csv(folder / "train.csv", index=False)
        new.set_axis(names, axis=1).to_csv(folder / "new.csv", index=False)
        (folder / "peer.R").write_text(f'{READ}\n{script}\nwriteBin(as.double(result), "result")')
        subprocess.run(["Rscript", "peer.R"], cwd=folder, check=True)
        return np.fromfile(folder / "result")


def dbarts_draws(X, y, new, seed):
    """Four chains of 500 + 500 sweeps of 200 trees: (chain, draw, row) means, and the seconds."""
    result = run(DBARTS.format(seed=seed + 1), X, y, new)
    return result[1:].reshape(4, 500, len(new)), result[0]


def mgcv_means(X, y, new):
    """Of an additive model."""
    return run(MGCV, X, y, new)
