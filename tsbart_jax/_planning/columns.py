"""The columns of X: those that the components ask for, and the covariates."""

from dataclasses import replace

import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.features import Weights, learn_feature
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table, locate
from tsbart_jax._planning.component import Training
from tsbart_jax._planning.outcome import outcome_of
from tsbart_jax._planning.settings import Settings


def learn_schema(
    settings: Settings, table: Table, target: int | None, kept: np.ndarray | slice, weight: Weights
) -> Schema:
    """From the rows that have weight."""
    names, components = list(map(str, table.names)), outcome_of(settings).components
    if any(theirs != names for theirs in hosts.gather(names)):
        raise ValueError("The hosts' tables have different columns. Pass the same, in one order.")
    positions = {} if target is None else {"target": target}
    for component in components:
        for use, name in component.columns(settings, table).items():
            position = locate(table.names, name, use)
            if clash := [other for other in positions if positions[other] == position]:
                raise ValueError(
                    f"Column {table.names[position]!r} is both {clash[0]} and {use}. Give each "
                    "its own."
                )
            positions[use] = position
    features = [
        None if i in positions.values() else learn_feature(table.column(i).take(kept), weight)
        for i in range(len(names))
    ]
    schema = Schema(table.names, table.named, features)
    for component in components:
        roles = component.learn(settings, schema, Training(table, kept, weight, positions))
        schema = replace(schema, roles=schema.roles | roles)
    return schema
