"""A continuous outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._checks import warn
from tsbart_jax._data.columns import Column
from tsbart_jax._data.linear import linear_residuals
from tsbart_jax._data.outcomes import Scale, learn_scale, read_response, tamed
from tsbart_jax._data.response_shape import check_fixed, check_response
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points, Target
from tsbart_jax._fitting import shards
from tsbart_jax._fitting.baseline import normal_baseline
from tsbart_jax._fitting.outcomes.base import Arranged, Outcome, Reading
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._fitting.targeted import blank_columns, read_rows
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.spread import NoiseBasis, noise_basis
from tsbart_jax._running.job import Shard
from tsbart_jax._stored import stored


@stored("continuous outcome", "scale noise_basis")
@dataclass(frozen=True)
class Continuous(Outcome):
    """The mean is the latent, in the response's units."""

    estimator, linear = "TSBARTRegressor", True
    scale: Scale
    noise_basis: NoiseBasis | None = None

    @classmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Standardise the response."""
        column = read_response(data.table, data.y).take(data.kept)
        weight, student = data.weight[data.kept], settings.errors == "student"
        # With heavy tails, wild values must not set the units, the axis or the priors.
        tame = tamed(column, weight, data.peers) if student else column
        rows = read_rows(settings, data, tame.values)
        scale = learn_scale(tame, weight, settings.rounded_to, data.peers)
        response, width = (
            scale.standardise(column.values),
            scale.widths(column.values) / scale.spread,
        )
        n_rounded, n_exact = data.peers.sum([rows.weight @ (width > 0), rows.weight @ (width == 0)])
        facts = {"response": f"{scale.name}, mean {scale.centre:.6g}, sd {scale.spread:.4g}"}
        if settings.rounded_to is not None:
            facts["rounded responses"] = f"{n_rounded:,.10g}"
            if not n_rounded:
                warn(
                    f"No {scale.name!r} is a multiple of rounded_to={settings.rounded_to}. Check "
                    "its units."
                )
        typical, basis = scale.standardise(tame.values), None
        features = list(rows.schema.usable.values())
        residuals, sigma = linear_residuals(
            features, rows.design.codes, rows.position, typical, weight, data.peers
        )
        facts |= check_response(column, residuals, weight, data.peers, student)
        facts |= check_fixed(column, rows)
        terms, offset = normal_baseline(settings, rows, typical)
        if settings.variance == "smooth":
            mass = data.peers.sum(np.bincount(rows.knot, weight, len(rows.knots)))
            basis = noise_basis(rows.knots, mass, bool(rows.target.axis.period))
        own = cls(scale, basis)
        arranged = own.arrange(
            settings, rows, response - offset, sigma, width if n_rounded else None
        )
        return Reading(rows, own, [Arranged(arranged, terms)], "gaussian", facts, float(n_exact))

    def arrange(
        self, settings: Settings, rows: Rows, y: Points, sigma: float, width: Points | None
    ) -> list[Shard]:
        """Choose the likelihood for `y`. Unless the prior has its own, it takes this `sigma`."""
        prior = settings.prior or Prior()
        sigma = prior.sigma / self.spread if prior.sigma else sigma
        if self.noise_basis or settings.errors == "student":
            return shards.flexible_shards(
                rows, y, prior, sigma, self.noise_basis, settings.errors == "student"
            )
        if width is None:
            return shards.gaussian_shards(rows, y, prior, sigma)
        return shards.rounded_shards(rows, y, width, prior, sigma)

    @classmethod
    def blank(cls, settings: Settings, table: Table) -> tuple[Schema, Target, Outcome]:
        """With no response there are no units."""
        return *blank_columns(settings, table), cls(Scale("y"))

    @classmethod
    def observed(cls, settings: Settings, data: Data) -> list[Column | np.ndarray]:
        """The response."""
        return [read_response(data.table, data.y)]

    @property
    def quantity(self) -> Any:
        """The response's name."""
        return self.scale.name

    @property
    def spread(self) -> float:
        """sd(y)."""
        return self.scale.spread

    def latent(self, values: np.ndarray) -> np.ndarray:
        """Undo the standardising."""
        values *= self.scale.spread
        values += self.scale.centre
        return values

    mean = latent


class Embedded(Continuous):
    """A response whose noise belongs to another model."""

    def arrange(
        self, settings: Settings, rows: Rows, y: Points, sigma: float, width: Points | None
    ) -> list[Shard]:
        """Rows stay apart, since that model may weight each in its own way."""
        return shards.given_shards(rows)
