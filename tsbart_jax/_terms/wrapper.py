"""A term that is another, put to a different use."""

from typing import Any

import numpy as np

from tsbart_jax._model.draws import Arrays
from tsbart_jax._running.job import Site
from tsbart_jax._terms.base import Term


class Wrapper(Term):
    """It keeps, checks and needs what its `term` does."""

    term: Term

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """The other term's."""
        return self.term.from_prior(rng, n_draws)

    def keep(self, records: Any, first: int, seed: list[int]) -> Arrays:
        """The other term's, with random numbers apart from the main forest's."""
        return self.term.keep(records, first, [*seed, 2**31])

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """The other term's."""
        return self.term.first(arrays, n_draws)

    def thinned(self, arrays: Arrays, every: int) -> Arrays:
        """The other term's."""
        return self.term.thinned(arrays, every)

    def check_state(self, state: Any) -> None:
        """The other term's."""
        self.term.check_state(state)

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """The other term's."""
        self.term.check_draws(kept, n_draws)

    def lane_needs(self, site: Site) -> dict[str, float]:
        """The other term's."""
        return self.term.lane_needs(site)

    def tpu_padding(self) -> float:
        """The other term's."""
        return self.term.tpu_padding()

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """The other term's."""
        return self.term.draw_needs(n_draws)
