"""The distribution of a new response under each draw, for every kind of error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from tsbart_jax._components.noise.ladder import SHARES, ladder
from tsbart_jax._posterior.statistics import log_density, mixture_quantile

ByDraw = Float[np.ndarray, "#row draw"]

MIXED = 256  # draws, evenly spaced, whose ladders give a predictive interval
# Student's t is a mixture of normals, whose precisions are taken at these normal scores.
SCORES = np.linspace(-5.5, 4, 24)


class Law(NamedTuple):
    """The response is `centre`, plus `scale` times an error, plus any new group's normal effect.

    The error is standard normal, Student's t with `df`, or a ladder with the parameters `shape`.
    """

    centre: ByDraw
    scale: ByDraw
    between: ByDraw | float = 0.0  # the variance of that effect
    df: Float[np.ndarray, " draw"] | None = None
    shape: Float[np.ndarray, "2 row draw"] | None = None

    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, scales and shares of a mixture, with its parts on a first axis.

        The parts are normal, unless there is a `df`, which must then come with no `between`.
        """
        means, log_sds, shares = np.zeros((1, 1, 1)), np.zeros((1, 1, 1)), np.ones(1)
        if self.shape is not None:
            (means, log_sds), shares = ladder(np, *self.shape), SHARES
        scales = np.sqrt(self.scale**2 * np.exp(2 * log_sds) + self.between)
        means, scales = np.broadcast_arrays(self.centre + self.scale * means, scales)
        return means, scales, shares

    def log_density(self, y: Float[np.ndarray, " row"]) -> ByDraw:
        """Of each row's response."""
        means, scales, shares = self._parts()
        logs = log_density((y[:, None] - means) / scales, self.df) - np.log(scales)
        return logs[0] if len(shares) == 1 else special.logsumexp(logs, 0, shares[:, None, None])

    def normal_score(self, y: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """Under the mixture over the draws. It is worked out from the nearer tail, in logs."""
        means, scales, shares = self._parts()
        side = np.where(y > self.centre.mean(1), -1, 1)
        scores = side[:, None] * (y[:, None] - means) / scales
        tail = special.ndtr(scores) if self.df is None else special.stdtr(self.df, scores)
        logs = np.log(np.maximum(shares @ tail.mean(2), 1e-300))
        if self.df is None and (far := logs < -600).any():
            weights = shares[:, None, None] / scores.shape[2]
            logs[far] = special.logsumexp(special.log_ndtr(scores[:, far]), (0, 2), weights)
        return side * special.ndtri_exp(logs.clip(max=-1e-300))

    def predictive_quantile(self, share: float) -> Float[np.ndarray, " row"]:
        """Of the mixture over the draws."""
        if self.shape is None:
            means, scales, _ = self._parts()
            return mixture_quantile(means[0], scales[0], share, self.df)
        some = slice(None, None, -(-self.centre.shape[1] // MIXED))
        centre, scale, between = (a[:, some] for a in np.broadcast_arrays(*self[:3]))
        *arrays, shares = Law(centre, scale, between, None, self.shape[..., some])._parts()
        means, scales = (np.concatenate(list(each), 1) for each in arrays)
        weights = np.repeat(shares, means.shape[1] // len(shares))
        return mixture_quantile(means, scales, share, weights=weights / weights.sum())

    def error_quantiles(
        self, shares: Float[np.ndarray, " share"]
    ) -> Float[np.ndarray, "share row draw"]:
        """Under each draw, of the response less `centre`, over `scale`."""
        ratio, size = self.between / self.scale**2, self.centre.shape
        if self.shape is not None:
            (means, log_sds), weights = ladder(np, *self.shape), SHARES
            variances = np.exp(2 * log_sds)
        elif self.df is not None and np.any(ratio):
            below, half = special.ndtr(SCORES)[:, None], self.df / 2
            variances = (half / special.gammaincinv(half, below))[:, None]
            means, weights = 0 * variances, special.softmax(-(SCORES**2) / 2)
        else:
            each = shares[:, None, None]
            z = special.ndtri(each) if self.df is None else special.stdtrit(self.df, each)
            return np.broadcast_to(z * np.sqrt(1 + ratio), (len(shares), *size))
        parts = means, np.sqrt(variances + ratio)
        means, scales = (np.broadcast_to(a, (len(a), *size)).reshape(len(a), -1).T for a in parts)
        found = [mixture_quantile(means, scales, share, weights=weights) for share in shares]
        return np.reshape(found, (len(shares), *size))

    def sample(self, rng: np.random.Generator) -> ByDraw:
        """One new response for each row and draw."""
        means, scales, shares = self._parts()
        size = self.centre.shape
        noise = rng.standard_normal(size) if self.df is None else rng.standard_t(self.df, size)
        part = rng.choice(len(shares), (1, *size), p=shares)
        return np.take_along_axis(means + scales * noise, part, 0)[0]
