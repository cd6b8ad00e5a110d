"""A continuous outcome."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._checks import warn
from tsbart_jax._data.columns import Column
from tsbart_jax._data.linear import residual_spread
from tsbart_jax._data.outcomes import Scale, check_wild, learn_scale, read_response
from tsbart_jax._data.rows import Data, Rows
from tsbart_jax._data.schema import Points, Schema, Target
from tsbart_jax._data.table import Table
from tsbart_jax._fitting import shards
from tsbart_jax._fitting.baseline import normal_baseline
from tsbart_jax._fitting.outcomes.base import Arranged, Outcome, Reading
from tsbart_jax._fitting.settings import Settings
from tsbart_jax._fitting.targeted import blank_columns, read_rows
from tsbart_jax._model.prior import Prior
from tsbart_jax._running.job import Shard
from tsbart_jax._stored import stored


@stored("continuous outcome", "scale")
@dataclass(frozen=True)
class Continuous(Outcome):
    """The mean is the latent, in the response's units."""

    estimator = "TSBARTRegressor"
    scale: Scale

    @classmethod
    def read(cls, settings: Settings, data: Data) -> Reading:
        """Standardise the response."""
        column = read_response(data.table, data.y).take(data.kept)
        rows = read_rows(settings, data, column.values)
        scale = learn_scale(column, rows.weight, settings.rounded_to, data.peers)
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
        facts |= check_wild(column, rows.weight, data.peers)
        terms, offset = normal_baseline(settings, rows, response)
        own = cls(scale)
        arranged = own.arrange(settings, rows, response, offset, width if n_rounded else None)
        return Reading(rows, own, [Arranged(arranged, terms)], "gaussian", facts, float(n_exact))

    def arrange(
        self, settings: Settings, rows: Rows, y: Points, offset: Points, width: Points | None
    ) -> list[Shard]:
        """Choose the likelihood."""
        prior, features = settings.prior or Prior(), list(rows.schema.usable.values())
        sigma = prior.sigma / self.spread if prior.sigma else None
        sigma = sigma or residual_spread(
            features, rows.design.codes, rows.position, y, rows.weight, rows.peers
        )
        if width is None:
            return shards.gaussian_shards(rows, y - offset, prior, sigma)
        return shards.rounded_shards(rows, y - offset, width, prior, sigma)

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
        self, settings: Settings, rows: Rows, y: Points, offset: Points, width: Points | None
    ) -> list[Shard]:
        """Rows stay apart, since that model may weight each in its own way."""
        return shards.given_shards(rows)
