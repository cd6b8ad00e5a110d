"""Any term times a number for each cell, such as a treatment's contrast."""

from typing import Any

from jaxtyping import Float

from tsbart_jax._mcmc.shards import Values
from tsbart_jax._mcmc.terms.base import Report, Sampler, Streams, Task


class ScaledSampler(Sampler):
    """The inner term sees the same Gaussian problem in its own units. No multiplier may be 0."""

    inner: Sampler
    multiplier: Float[Any, "#block cell"]

    @property
    def carried(self) -> bool:
        """As the inner term's."""
        return self.inner.carried

    def init(self) -> Any:
        """The inner term's."""
        return self.inner.init()

    def value(self, own: Any) -> Values:
        """The inner term's, multiplied."""
        return self.multiplier * self.inner.value(own)

    def update(self, streams: Streams, own: Any, task: Task) -> tuple[Any, Values, Report]:
        """The inner term's."""
        own, residual, report = self.inner.update(streams, own, self._inside(task))
        return own, residual / self.multiplier, report

    def refine(self, streams: Streams, own: Any, task: Task, value: Values) -> tuple[Any, Values]:
        """The inner term's."""
        own, value = self.inner.refine(streams, own, self._inside(task), value / self.multiplier)
        return own, self.multiplier * value

    def reweigh(self, own: Any, weight: Values) -> Any:
        """The inner term's."""
        return self.inner.reweigh(own, weight * self.multiplier**2)

    def record(self, own: Any) -> Any:
        """The inner term's."""
        return self.inner.record(own)

    def report(self, own: Any) -> Report:
        """The inner term's."""
        return self.inner.report(own)

    def shed(self, own: Any) -> Any:
        """The inner term's."""
        return self.inner.shed(own)

    def restore(self, own: Any) -> Any:
        """The inner term's."""
        return self.inner.restore(own)

    def _inside(self, task: Task) -> Task:
        outer, multiplier = task.correction, self.multiplier
        inner = outer and outer._replace(
            errors=lambda residual: outer.errors(residual / multiplier)
        )
        return Task(task.weight * multiplier**2, task.residual * multiplier, task.sigma, inner)
