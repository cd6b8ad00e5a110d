"""What a paper prints of a treatment: a table of its effects, and the outcome along its levels."""

from typing import Any

import numpy as np

from tsbart_jax._checks import check_between
from tsbart_jax._components.treatment.dose import Dose
from tsbart_jax._components.treatment.exposure import ARM, exposure_in
from tsbart_jax._components.treatment.reports.scenarios import exposure_of, scenarios
from tsbart_jax._data.table import Table
from tsbart_jax._posterior.bands import Band
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._reports import response
from tsbart_jax._reports.response import Averages, Sweep
from tsbart_jax._reports.strata import stratify
from tsbart_jax._results.curves import Curves
from tsbart_jax._results.frames import frame_of
from tsbart_jax._types import Name, VectorLike


def effect_table(averages: Averages, by: Name, values: VectorLike | None, level: float) -> Any:
    """A row for each level and each stratum."""
    check_between("level", level, 0, 1)
    posterior, table = averages.posterior, averages.table
    exposure = exposure_of(posterior)
    compared = exposure.compared if values is None else exposure.levels(values, "values")
    levels, rows = [exposure.reference, *compared], averages.rows([ARM])
    exposure.check_support(rows.design, rows.averaging.weight, levels)
    strata = stratify(posterior.schema, table, by, rows.averaging.weight)
    marks, by_stratum = [each.mark for each in levels], []
    for members in strata.members:
        theirs = rows.take(members)
        means = theirs.averaged(scenarios(posterior, theirs.design, marks, theirs.width))
        by_stratum.append(averages.compare(means[1:], means[:1]))
    averages.compare.warn_if_unstable("control")
    draws = np.stack(by_stratum, 1).reshape(len(compared) * len(by_stratum), -1)
    above = (draws > float(averages.compare.scale.ratio)).mean(1)
    mean, lower, upper = mean_and_band(draws, level).T
    figures = {"mean": mean, "lower": lower, "upper": upper, "probability": above}
    keys = [(ARM, np.repeat(np.array([each.value for each in compared], object), len(by_stratum)))]
    if by is not None:
        keys.append((strata.column, np.tile(strata.names, len(compared))))
    return frame_of(keys, figures, table.backend)


def response_curve(
    averages: Averages, column: Name, values: VectorLike | None, reference: Any, band: Band
) -> Curves:
    """Along any column. A ratio along the treatment needs no reference, since it has a control."""
    posterior, exposure = averages.posterior, exposure_in(averages.posterior.schema)
    if exposure is None or response.find(posterior, column) != exposure.position:
        return response.curve(averages, response.sweep(averages, column, values, reference), band)
    rows = averages.rows([ARM])
    weight = rows.averaging.weight
    levels = (
        exposure.along(rows.design, weight) if values is None else exposure.levels(values, "values")
    )
    first = [exposure.reference] * averages.compare.scale.ratio
    first = first if reference is None else exposure.levels([reference], "reference")
    if values is None and isinstance(exposure, Dose):
        levels = sorted({each.mark: each for each in levels + first}.values())
    exposure.check_support(rows.design, weight, first + levels)
    marks = [each.mark for each in first + levels]
    found = Sweep(
        posterior.schema.names[exposure.position],
        np.array([each.value for each in levels]),
        [each.value for each in first],
        rows.averaged(scenarios(posterior, rows.design, marks, rows.width)),
        _doses_in(averages.table, exposure) if isinstance(exposure, Dose) else None,
        apart=not isinstance(exposure, Dose),
    )
    return response.curve(averages, found, band)


def _doses_in(table: Table, dose: Dose) -> Any:
    """For the rug: those of the table or, if it has none, the centiles of the training rows'."""
    if dose.column.name in table.names and table.named:
        values = table.column(table.names.index(dose.column.name)).as_ordered()
        if values.units.kind == dose.column.units.kind:
            return dose.column.units.present(response.rug_of(values.values))
    return dose.column.units.present(dose.centiles)
