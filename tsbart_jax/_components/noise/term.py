"""The variance forest: trees with constant leaves, whose sum is part of log sigma."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tsbart_jax._components.forests.term import ForestTerm
from tsbart_jax._components.noise.prediction import NoiseSum, with_arm
from tsbart_jax._components.noise.sampler import NoiseSampler
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Wrapper
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored


@stored("noise term", "term")
@dataclass(frozen=True)
class NoiseTerm(Wrapper):
    """Its trees may split on a treatment, which is then their first column."""

    term: ForestTerm

    def sampler(self, site: Site) -> NoiseSampler:
        """A sampler that works only with the likelihood `Uneven`."""
        shard: Any = site.shard
        site = site._replace(shard=replace(shard, bins=with_arm(shard.bins, shard.marks)))
        return NoiseSampler(self.term.sampler(site), shard.likelihood.count)

    def predictor(self, chains: list[Arrays], n_draws: int) -> NoiseSum:
        """It rides along with the mean's terms, and adds nothing to them."""
        forest = self.term.predictor(chains, n_draws)
        return NoiseSum(lambda position: np.zeros((len(position), 1)), 1, forest)
