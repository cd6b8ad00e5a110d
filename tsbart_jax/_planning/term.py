"""What a fit asks of a term."""

import abc
from typing import Any

import numpy as np
from jaxtyping import PyTree

from tsbart_jax._mcmc.sampler import Sampler
from tsbart_jax._model.draws import Arrays
from tsbart_jax._posterior.surface import Common, Surface, Varying
from tsbart_jax._running.job import Site


class Term(abc.ABC):
    """A frozen, `stored` dataclass of host data. By default it keeps one array item per draw."""

    @abc.abstractmethod
    def sampler(self, site: Site) -> Sampler | None:
        """Its part of the sweep, on one shard; None if the likelihood's offset holds it."""

    @abc.abstractmethod
    def predictor(
        self, chains: list[Arrays], n_draws: int
    ) -> Common | Varying | list[Common | Varying]:
        """Its part of every prediction, from what each chain kept of its `n_draws`."""

    def further_surfaces(self, chains: list[Arrays], n_draws: int) -> list[Surface]:
        """Any latents of its own, which the outcome's posterior gets after the problems'."""
        return []

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """Independent draws, in the form that `keep` gives."""
        return {}

    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays:
        """What to store of the sampler's records, which are for the draws from `first` on."""
        return records

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """What is stored of the first draws."""
        return {name: array[:n_draws] for name, array in arrays.items()}

    def taken(self, arrays: Arrays, numbers: np.ndarray) -> Arrays:
        """What is stored of the draws that have these rising numbers."""
        return {name: array[numbers] for name, array in arrays.items()}

    def anonymous(self, arrays: Arrays) -> Arrays:
        """What is stored, less all that is of one subject. It goes with any `without_data`."""
        return arrays

    def check_state(self, state: PyTree) -> None:  # noqa: B027
        """Raise an error if a file's state of this term would index out of bounds."""

    def check_draws(self, kept: Arrays, n_draws: int) -> None:  # noqa: B027
        """Raise an error unless what a file kept of this term is that many draws of it."""

    def lane_needs(self, site: Site) -> dict[str, float]:
        """The bytes of one running lane, keyed by what would lower them."""
        return {}

    def tpu_padding(self) -> float:
        """The bytes of a lane's small matrices, once a TPU has padded them to tiles of 8 by 128."""
        return 0.0

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """The bytes of this many kept draws."""
        return {}


def surface_of(terms: dict[str, Term], chains: list[dict[str, Arrays]], n_draws: int) -> Surface:
    """The sum of the terms, from what each chain kept of its `n_draws`."""
    parts: list[Any] = [
        term.predictor([chain.get(name, {}) for chain in chains], n_draws)
        for name, term in terms.items()
    ]
    parts = [each for part in parts for each in (part if isinstance(part, list) else [part])]
    return Surface.of(parts, len(chains) * n_draws)


def surfaces_of(
    terms: dict[str, Term], chains: list[dict[str, Arrays]], n_draws: int
) -> list[Surface]:
    """That sum, and then any further ones."""
    found = [surface_of(terms, chains, n_draws)]
    for name, term in terms.items():
        found += term.further_surfaces([chain.get(name, {}) for chain in chains], n_draws)
    return found


def joined(chains: list[Arrays], name: str) -> np.ndarray:
    """One array of all the chains, in float64 and with the draws last."""
    return np.moveaxis(np.concatenate([chain[name] for chain in chains], dtype=float), 0, -1)


class Wrapper(Term):
    """It keeps, checks and needs what its `term` does."""

    term: Term

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """The wrapped term's draws from its prior."""
        return self.term.from_prior(rng, n_draws)

    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays:
        """What the wrapped term keeps, with random numbers apart from the main forest's."""
        return self.term.keep(records, first, [*seed, 2**31])

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """What the wrapped term stores of the first draws."""
        return self.term.first(arrays, n_draws)

    def taken(self, arrays: Arrays, numbers: np.ndarray) -> Arrays:
        """What the wrapped term stores of these draws."""
        return self.term.taken(arrays, numbers)

    def anonymous(self, arrays: Arrays) -> Arrays:
        """What the wrapped term may share."""
        return self.term.anonymous(arrays)

    def check_state(self, state: PyTree) -> None:
        """Check the state as the wrapped term does."""
        self.term.check_state(state)

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """Check the draws as the wrapped term does."""
        self.term.check_draws(kept, n_draws)

    def lane_needs(self, site: Site) -> dict[str, float]:
        """The bytes that the wrapped term needs in a running lane."""
        return self.term.lane_needs(site)

    def tpu_padding(self) -> float:
        """The bytes of the wrapped term's padded matrices."""
        return self.term.tpu_padding()

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """The bytes of the wrapped term's kept draws."""
        return self.term.draw_needs(n_draws)
