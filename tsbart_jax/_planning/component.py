"""What a fit asks of a part of the model, such as the forests, the groups or a treatment."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from tsbart_jax._data.columns import Column
from tsbart_jax._data.features import Weights
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.roles import Role
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._model.basis import Basis
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.settings import Settings
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.diagnostics import Trace
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._results.summary import Sections

Own = TypeVar("Own", bound=Settings)  # the settings that a component or an outcome needs


class Training(NamedTuple):
    """The training table, as a component learns its columns from it."""

    table: Table
    kept: np.ndarray | slice  # the rows that have weight
    weight: Weights  # of those
    positions: dict[str, int]  # of the columns that the components asked for

    def labels(self, use: str) -> Column:
        """One of those columns, read as labels."""
        return self.table.column(self.positions[use], labels=True).take(self.kept)


class Blueprint(NamedTuple):
    """What the terms for one kappa are built from."""

    rows: Rows
    kappa: float
    total_weight: float  # of all hosts' rows
    unit: float  # the user's units in one of the sampler's
    basis: Callable[[float, bool], Basis]  # of a kappa, with or without a level; made only once
    needed: Callable[[Basis], Basis]  # as much of a basis as the outcome's predictions need
    side_by_side: bool  # whether all the kappas' lanes must have the same shapes


class Component(Generic[Own]):
    """It holds no state. An outcome lists its components, and takes their settings.

    Every method does nothing by default, and should do nothing if the component is not in use.
    """

    shown: ClassVar[tuple[str, ...]] = ()  # the settings that the summary lists

    def check_settings(self, settings: Own) -> None:
        """Every check of its arguments that needs no data."""

    def columns(self, settings: Own, table: Table) -> dict[str, Hashable]:
        """The columns of X that it reads, by their use. No tree splits on them."""
        return {}

    def learn(self, settings: Own, schema: Schema, training: Training) -> dict[str, Role]:
        """How those columns are encoded, by the names of their marks."""
        return {}

    def describe(self, rows: Rows, findings: Findings) -> None:
        """Add to the summary's account of the data, and warn of a design that cannot work."""

    def sample(self, rows: Rows) -> dict[str, Any] | None:
        """Any training rows that `summarise` will need. A fit keeps the first component's."""
        return None

    def terms(self, settings: Own, plan: Blueprint, earlier: dict[str, Term]) -> dict[str, Term]:
        """Its terms by name, given those of the components that are listed before it."""
        return {}

    def last_terms(
        self, settings: Own, plan: Blueprint, others: dict[str, Term]
    ) -> dict[str, Term]:
        """The same, for terms that must know of every component's `terms`."""
        return {}

    def traces(self, fit: Fitted) -> dict[str, Trace]:
        """What its samplers report, under the term's name and the report's: "forest_scale"."""
        return {}

    def attributes(self, fit: Fitted) -> dict[str, Any]:
        """What an estimator shows of it, once there are draws."""
        return {}

    def concerns(self, fit: Fitted) -> list[str]:
        """Warnings about its chains."""
        return []

    def summarise(self, fit: Fitted, posterior: Callable[[], Posterior], out: Sections) -> None:
        """Add its lines to the summary of a fit that has draws."""

    def check_stored(self, fit: Fitted) -> None:
        """Raise an error if a file's terms do not fit its columns."""
