"""A curve that is not sampled."""

from dataclasses import dataclass

import numpy as np

from tsbart_jax._model.baseline import Baseline
from tsbart_jax._model.draws import Arrays
from tsbart_jax._posterior.surface import Common
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored
from tsbart_jax._terms.base import Term


@stored("fixed term", "curve")
@dataclass(frozen=True)
class FixedTerm(Term):
    """The likelihood's arrays already allow for it."""

    curve: Baseline

    def sampler(self, site: Site) -> None:
        """It has no part in the sweep."""

    def predictor(self, chains: list[Arrays], n_draws: int) -> Common:
        """The same under every draw."""
        return Common(lambda position: self.curve(position)[:, None], np.ones((1, 1)))
