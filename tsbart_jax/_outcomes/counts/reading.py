"""Counts and their exposures: the arguments, the column and the checks."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from tsbart_jax._checks import refuse_rows
from tsbart_jax._data.columns import Column
from tsbart_jax._data.roles import Role
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import NUMBER, Table, read_response
from tsbart_jax._outcomes.standard import StandardSettings
from tsbart_jax._planning.component import Component, Training
from tsbart_jax._planning.settings import TargetedSettings
from tsbart_jax._stored import stored
from tsbart_jax._types import VectorLike

EXPOSURE = "exposure"  # the name of the role


def read_counts(table: Table, y: VectorLike) -> Column:
    """Whole numbers from 0."""
    column = read_response(table, y)
    what, values = f"The count {column.name!r}", column.values
    refuse_rows(values < 0, f"{what} is negative", "Correct these, or remove the rows.")
    remedy = "Pass counts and not rates, and name their denominator as exposure=."
    refuse_rows(np.abs(values - values.round()) > 1e-6, f"{what} is fractional", remedy)
    return Column(column.name, column.units, values.round())


def read_exposure(column: Column, counts: Column | None = None) -> np.ndarray:
    """In its own units, or in days if it is a duration."""
    what, duration = f"The exposure {column.name!r}", column.units.kind == "duration"
    values = column.complete("The exposure", None if duration else NUMBER) / column.units.day
    refuse_rows(values < 0, f"{what} is negative", "Pass the exposure itself, not its logarithm.")
    if counts is not None:
        problem = f"{what} is zero, beside events in {counts.name!r},"
        refuse_rows((values == 0) & (counts.values > 0), problem, "Correct one or the other.")
    return values


@stored("exposure", "position")
@dataclass(frozen=True)
class ExposureColumn(Role):
    """Curves are of the rate, so no term sees it."""

    title, as_labels, optional, in_curves = EXPOSURE, False, True, False
    position: int

    def encode(self, column: Column) -> np.ndarray:
        """The exposures."""
        return read_exposure(column)


@dataclass(eq=False, repr=False)
class CountSettings(TargetedSettings, StandardSettings):
    """The column of exposures, and how the counts vary about their mean."""

    _: KW_ONLY
    exposure: Any = None
    dispersion: str = "learned"
    zeros: str = "ordinary"


class Exposures(Component[CountSettings]):
    """It only claims its column. The likelihood takes the exposures as an offset."""

    def columns(self, settings: CountSettings, table: Table) -> dict[str, Hashable]:
        """If there is one."""
        return {} if settings.exposure is None else {EXPOSURE: settings.exposure}

    def learn(self, settings: CountSettings, schema: Schema, training: Training) -> dict[str, Role]:
        """Its position."""
        position = training.positions.get(EXPOSURE)
        return {} if position is None else {EXPOSURE: ExposureColumn(position)}


def exposure_of(schema: Schema) -> int | None:
    """The position of the column of exposures, if there is one."""
    return schema.roles[EXPOSURE].position if EXPOSURE in schema.roles else None
