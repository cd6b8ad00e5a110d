"""Any term times a number for each cell, such as a treatment's contrast."""

from typing import Any

from jaxtyping import Float

from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams, TermState
from tsbart_jax._mcmc.shards import Values


class ScaledSampler(Sampler[TermState]):
    """The inner term sees the same Gaussian problem in its own units. No multiplier may be 0."""

    inner: Sampler[TermState]
    multiplier: Float[Any, "#block cell"]

    @property
    def carries_value(self) -> bool:
        """As the inner term's."""
        return self.inner.carries_value

    def init(self) -> TermState:
        """The inner term's first state."""
        return self.inner.init()

    def value(self, state: TermState) -> Values:
        """The inner term's value, times the multiplier."""
        return self.multiplier * self.inner.value(state)

    def update(
        self, streams: Streams, state: TermState, given: Conditional
    ) -> tuple[TermState, Values, Report]:
        """Draw the inner term, given the problem in its own units."""
        state, residual, report = self.inner.update(streams, state, self._inside(given))
        return state, residual / self.multiplier, report

    def interweave(
        self, streams: Streams, state: TermState, given: Conditional, value: Values
    ) -> tuple[TermState, Values]:
        """Draw the inner term's scales, given the problem in its own units."""
        state, value = self.inner.interweave(
            streams, state, self._inside(given), value / self.multiplier
        )
        return state, self.multiplier * value

    @property
    def partners(self) -> list[str]:
        """The inner term's, which have the same multiplier."""
        return self.inner.partners

    def trade(
        self, stream: Stream, state: TermState, partner: str, sampler: Any, theirs: Any
    ) -> tuple[TermState, Any]:
        """Let the inner term trade with its partner's inner term."""
        return self.inner.trade(stream, state, partner, sampler.inner, theirs)

    def reweigh(self, state: TermState, weight: Values) -> TermState:
        """The inner term sees each weight times the multiplier squared."""
        return self.inner.reweigh(state, weight * self.multiplier**2)

    def record(self, state: TermState) -> Any:
        """What the inner term keeps of a draw."""
        return self.inner.record(state)

    def report(self, state: TermState) -> Report:
        """What the inner term traces."""
        return self.inner.report(state)

    def drop_caches(self, state: TermState) -> TermState:
        """The inner term's state, without its largest caches."""
        return self.inner.drop_caches(state)

    def rebuild_caches(self, state: TermState) -> TermState:
        """The inner term's state, with those caches again."""
        return self.inner.rebuild_caches(state)

    def _inside(self, given: Conditional) -> Conditional:
        multiplier = self.multiplier
        inner = given.correction and given.correction.times(multiplier)
        return Conditional(
            given.weight * multiplier**2, given.residual * multiplier, given.sigma, inner
        )
