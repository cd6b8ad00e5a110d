"""Which kind of treatment a column is, and the checks of its arms."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._checks import refuse_rows, some
from tsbart_jax._components.treatment.arguments import Treatment, is_chance
from tsbart_jax._components.treatment.arms import Arms
from tsbart_jax._components.treatment.dose import Dose
from tsbart_jax._components.treatment.exposure import Exposure
from tsbart_jax._components.treatment.many_arms import MOST_ARMS, ManyArms, by_arm, check_total
from tsbart_jax._components.treatment.propensity import fit_propensity
from tsbart_jax._data import hosts
from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import learn_feature
from tsbart_jax._data.labels import is_number, label
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.text import check_spellings
from tsbart_jax._planning.component import Training


def learn_exposure(treatment: Treatment, schema: Schema, training: Training) -> Exposure:
    """With its propensities or its expectation, which are estimated unless they are given."""
    if treatment.dose:
        return Dose.learn(treatment.control, schema, training)
    position, column = training.positions["treatment"], training.labels("treatment")
    what = f"The treatment {column.name!r}"
    refuse_rows(np.isnan(column.values), f"{what} is missing", "Fill these in, or remove the rows.")
    labels = hosts.union([label(column.levels[int(i)]) for i in np.unique(column.values)])
    _check_number(column, labels, treatment)
    listed = _listed(column, training.table.categories(position))
    if treatment.control is not None:
        _check_sizes(column, labels, listed, training)
    if len(labels) > 2:
        arms = ManyArms.learn(
            position,
            column,
            list(dict.fromkeys(listed + labels)),
            treatment.control,
            training.weight,
        )
        return arms.with_propensities(treatment.propensity, schema, training)
    pair = Arms.learn(position, column, labels, treatment, training.weight)
    return _with_propensity(pair, treatment, schema, training)


def _listed(column: Column, categories: list[Any]) -> list[str]:
    """The arms that the column has or that its type lists: in that type's order, or else sorted."""
    if categories or column.ranked:
        return list(map(label, categories or column.levels))
    return list(
        map(label, sorted(column.levels, key=float if all(map(is_number, column.levels)) else str))
    )


def _check_number(column: Column, labels: list[str], treatment: Treatment) -> None:
    name = column.name
    if len(labels) < 2:
        remedy = "An effect needs two arms or more. Check that it is the right column."
    elif len(labels) > MOST_ARMS:
        remedy = (
            f"If it is a number, set treatment=Treatment({name!r}, dose=True). Otherwise merge "
            f"them into at most {MOST_ARMS} arms."
        )
    elif len(labels) > 2 and (treatment.control is None or treatment.treated is not None):
        remedy = (
            f"Name the arm that the others are compared with, and no treated one: treatment="
            f"Treatment({name!r}, control={labels[0]!r}). For a dose, set dose=True."
        )
    else:
        return
    found = "only one arm" if len(labels) < 2 else f"{len(labels):,} values"
    raise ValueError(f"The treatment {name!r} has {found}: {some(labels)}. {remedy}")


def _check_sizes(column: Column, labels: list[str], listed: list[str], training: Training) -> None:
    """An arm that the column's type lists, or whose rows all have no weight, is empty."""
    what = f"The treatment {column.name!r}"
    if empty := [text for text in listed if text not in labels]:
        raise ValueError(
            f"{what} has no rows, or none with any weight, in the arm {some(empty)}. If that is "
            "meant, remove those rows and the unused category, as with "
            ".cat.remove_unused_categories()."
        )
    check_spellings(what, column)
    arm = column.positions_in(labels)
    n_rows, mass = (hosts.total(np.bincount(arm, w, len(labels))) for w in (None, training.weight))
    if lone := [
        text for text, alone in zip(labels, (n_rows == 1) & (mass < 2), strict=True) if alone
    ]:
        raise ValueError(
            f"{what} has a single row in the arm {some(lone)}, which cannot show an effect. "
            "Correct it if it is misspelt, merge it with another arm, or remove that row."
        )


def _with_propensity(arms: Arms, treatment: Treatment, schema: Schema, training: Training) -> Arms:
    (table, kept, weight, positions), column = training, training.labels("treatment")
    if isinstance(given := treatment.propensity, dict):
        if not all(is_chance(given[key]) for key in by_arm(given, arms.labels, column)):
            raise ValueError(
                f"The treatment {column.name!r} has two arms, so one column holds its propensity. "
                "Give that of the treated arm as propensity=, and drop the other from X."
            )
        check_total(np.full(len(weight), sum(given.values())), column)
        return arms
    if is_chance(given):
        return arms
    match, arms = schema.match(table), replace(arms, source=positions.get("propensity"))
    codes = schema.encode(match, kept)
    if arms.source is None:
        hosts.require_one("An estimated propensity", "Give Treatment a column or a number.")
        features = list(schema.usable.values())
        arms = replace(arms, tables=fit_propensity(features, codes, arms.encode(column), weight))
    feature = learn_feature(arms.derive(match, kept, codes), weight)
    return replace(arms, feature=feature if feature.usable else None)
