"""Which warnings the league's sets raise, and whether following their advice helps.

Each quarter is held out in turn. Where a warning names a setting, the fit is made again with it,
and both fits are scored on the held-out rows.
"""

import argparse
import re
import warnings

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import league
from benchmarks.common import announce, covered, hush, logged, rmse, show
from tsbart_jax import DataWarning, SamplingWarning, TSBARTRegressor, TSBARTSurvival

KINDS = {
    "wild values": "wild values|far from all",
    "noise changes": "noise changes",
    "chains disagree": "chains disagree",
    "outside the range": "outside the (training|data)",
    "new values": "never seen",
}


def kind_of(message):
    return next((kind for kind, words in KINDS.items() if re.search(words, message)), message[:40])


def heard(function):
    """What a call gives, and our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function()
    ours = DataWarning, SamplingWarning
    return result, sorted({str(each.message) for each in caught if each.category in ours})


def regression(name, fold, setting):
    X, y, target = league.load_regression(name)
    train = league.training(len(y), fold)

    def scores():
        model = TSBARTRegressor(target, random_state=0, **setting).fit(X[train], y[train])
        draws = model.log_likelihood(X[~train], y[~train]).reshape(-1, (~train).sum())
        return {
            "RMSE": rmse(model.predict(X[~train]), y[~train]),
            "log score": np.mean(special.logsumexp(draws, 0) - np.log(len(draws))),
            "coverage": covered(*model.predict_interval(X[~train], noise=True).T, y[~train]),
        }

    return heard(scores)


def survival(name, fold):
    X, y = league.load_survival(name)
    train = league.training(len(y), fold)
    model = TSBARTSurvival(random_state=0)
    return heard(lambda: model.fit(X[train], y[train]).score(X[~train], y[~train]))


def warnings_of(name, fold):
    """A row for each warning, with what its advice changed."""
    if name in league.SURVIVALS:
        messages = logged("advice", survival, name, fold)[1]
        return [{"data": name, "warning": kind_of(message)} for message in messages]
    before, messages = logged("advice", regression, name, fold, {})
    rows = []
    for message in messages:
        row = {"data": name, "warning": kind_of(message)}
        if advice := re.search(r"[Ss]et (errors|variance)='(\w+)'", message):
            after = logged("advice", regression, name, fold, {advice[1]: advice[2]})[0]
            row["RMSE, over before"] = after["RMSE"] / before["RMSE"]
            row["log score, gain"] = after["log score"] - before["log score"]
            row |= {"coverage before": before["coverage"], "after": after["coverage"]}
        rows.append(row)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*league.REGRESSIONS, *league.SURVIVALS])
    parser.add_argument("--folds", type=int, default=league.N_FOLDS, help="how many are held out")
    options = parser.parse_args()
    names, folds = options.names, range(options.folds)
    announce()
    hush()
    found = pd.DataFrame(row for name in names for k in folds for row in warnings_of(name, k))
    groups = found.groupby(["warning", "data"])
    table = groups.size().rename("fits").to_frame().join(groups.mean())
    show(f"Warnings in {len(names) * len(folds)} fits", table.reset_index())
