"""The same rows under several arms or doses. The trees are summed once for them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax._components.treatment.exposure import Exposure, exposure_in, with_level
from tsbart_jax._components.treatment.term import PartOfEffect
from tsbart_jax._data.roles import Design
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.surface import Coefficients, Surface
from tsbart_jax._reports.comparisons import Scenarios


def exposure_of(posterior: Posterior) -> Exposure:
    """The treatment, for a result that cannot do without one."""
    if (exposure := exposure_in(posterior.schema)) is None:
        raise ValueError(
            "This model has no treatment. Fit it with treatment= set to a column of X, or use "
            "contrast or response_curve."
        )
    return exposure


@dataclass(frozen=True)
class Treated:
    """Some rows' coefficients under one treatment, which are finished as slices are taken.

    So each piece is still in the processor's cache when it is used.
    """

    prepared: Coefficients
    parts: list[tuple[PartOfEffect, slice, np.ndarray]]  # each with its place, and its factors

    def __getitem__(self, rows: slice) -> Coefficients:
        result = self.prepared[rows].copy()
        for part, place, factors in self.parts:
            part.apply(factors[rows], result[:, place])
        return result


def under_each(
    surface: Surface, design: Design, marks: list[Any], faster: Any = None
) -> Iterator[Treated]:
    """For each mark, or each array of the rows' own marks. `faster` are the terms' stand-ins."""
    ends = np.cumsum([part.rank for part in surface.varying])
    of_effect = [
        (part, slice(end - part.rank, end))
        for part, end in zip(surface.varying, ends, strict=True)
        if isinstance(part, PartOfEffect)
    ]
    others = [None if isinstance(p, PartOfEffect) else p for p in faster or surface.varying]
    prepared = surface.coefficients(design, others)
    for part, place in of_effect:
        part.prepare(design, prepared[:, place])
    for mark in marks:
        treated = with_level(design, mark)
        yield Treated(prepared, [(part, place, part.factors(treated)) for part, place in of_effect])


def scenarios(posterior: Posterior, design: Design, marks: list[Any], width: int) -> Scenarios:
    """All the rows under the first of these marks, then under the second, and so on."""
    surface = posterior.surface
    faster = surface.parts_for(design.n_rows)
    return Scenarios(
        surface,
        design.n_rows,
        len(marks),
        lambda rows: under_each(surface, design.take(rows), marks, faster),
        max(width, surface.rank // 4),
    )
