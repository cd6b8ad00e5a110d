"""Three kernels on synthetic seasonal data: rough, periodic, and one of your own."""

import numpy as np
import pandas as pd

from tsbart_jax import TSBARTRegressor, kernels


class RationalQuadratic(kernels.Kernel):
    def correlation(self, distance, length_scale):
        return (1 + (distance / length_scale) ** 2 / 4) ** -2


rng = np.random.default_rng(0)
X = pd.DataFrame({"month": rng.integers(0, 12, 200), "latitude": rng.uniform(-1, 1, 200)})
y = X.latitude * np.cos(2 * np.pi * X.month / 12) + rng.normal(0, 0.3, 200)
for kernel in ("matern52", kernels.Periodic(12), RationalQuadratic()):
    model = TSBARTRegressor(target="month", kappa=2, kernel=kernel, random_state=0).fit(X, y)
    print(f"{kernel}: WAIC {model.waic_:.1f}")
