"""Responses recorded to the nearest unit, on synthetic data whose noise has sd 0.5."""

import numpy as np

from tsbart_jax import TSBARTRegressor, datasets

X = datasets.make_simulation1(200, random_state=0).X
y = np.round(X.t / 3 + (X.x1 > 0) + np.random.default_rng(0).normal(0, 0.5, len(X)))
for rounded_to in (None, 1):
    model = TSBARTRegressor(target="t", rounded_to=rounded_to, random_state=0).fit(X, y)
    print(f"rounded_to={rounded_to}: sigma is {model.trace_['sigma'].mean():.2f}")
