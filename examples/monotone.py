"""A risk that can only rise with the dose, on synthetic data."""

import numpy as np
import pandas as pd

from tsbart_jax import TSBARTClassifier

rng = np.random.default_rng(0)
X = pd.DataFrame({"dose": rng.integers(0, 8, 200), "weight": rng.normal(size=200)})
toxic = rng.normal(size=200) < 0.4 * X.dose - 0.5 * X.weight - 1.5
model = TSBARTClassifier(target="dose", monotone="increasing", random_state=0).fit(X, toxic)
print(model.predict_curves(X.head(1)).to_frame())
