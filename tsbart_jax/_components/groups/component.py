"""The groups' part in a fit: their columns, their traces and their lines in the summary."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.groups.column import Groups, check_replication, groupings
from tsbart_jax._components.groups.curves import GroupCurves
from tsbart_jax._components.groups.planning import group_terms
from tsbart_jax._components.groups.term import Grouped
from tsbart_jax._components.treatment.term import Contrast, Multiplied
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.layout import number_distinct
from tsbart_jax._data.roles import Role
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._planning.component import Blueprint, Component, Training
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.settings import Settings
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.diagnostics import Trace, Widens
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._results.summary import Sections


@dataclass(kw_only=True, eq=False, repr=False)
class GroupSettings(Settings):
    """The column of groups, or a list of them."""

    groups: Any = None


class RandomEffects(Component[GroupSettings]):
    """The marks and the terms are "group", then "group_2" and so on."""

    def columns(self, settings: GroupSettings, table: Table) -> dict[str, Hashable]:
        """A tuple may be one column's name."""
        groups = settings.groups
        if np.ndim(groups) != 1 or (isinstance(groups, tuple) and groups in table.names):
            return {} if groups is None else {"groups": groups}
        if len(groups) > len(table.names):
            raise ValueError("groups must name columns of X. Add these labels to X, and name that.")
        return {f"groups[{i}]": name for i, name in enumerate(groups) if name is not None}

    def learn(self, settings: GroupSettings, schema: Schema, training: Training) -> dict[str, Role]:
        """Each column's labels."""
        return {
            "group" + f"_{i}" * (i > 1): Groups.learn(training.positions[use], training.labels(use))
            for i, use in enumerate(self.columns(settings, training.table), 1)
        }

    def describe(self, rows: Rows, findings: Findings) -> None:
        """How many groups there are. Without any, whether the rows look like they need them."""
        lines = []
        for mark, groups in groupings(rows.schema).items():
            name = rows.schema.names[groups.position]
            lines.append(f"{name}, {len(groups.labels):,} of them")
            check_replication(name, rows.design.marks[mark], rows.n_observations)
        if lines:
            findings.facts["groups"] = "; ".join(lines)
        elif rows.spans is None and _look_repeated(rows):
            advice = "repeated measures. If they are, set groups=, or bands are too narrow"
            findings.facts["rows look like"] = advice

    def last_terms(
        self, settings: GroupSettings, plan: Blueprint, others: dict[str, Term]
    ) -> dict[str, Term]:
        """They trade with the forests, and a treatment's effect may differ between them."""
        if not groupings(plan.rows.schema):
            return {}
        n_kept = settings.n_chains * settings.n_draws
        return group_terms(plan.rows, others, plan.basis(plan.kappa, True), n_kept)

    def traces(self, fit: Fitted) -> dict[str, Trace]:
        """The standard deviations between groups: of their curves, and of their effects."""
        terms = fit.job.candidates[0].terms
        names = [
            f"{name}_scale"
            for name, term in terms.items()
            if isinstance(term.term if isinstance(term, Multiplied) else term, Grouped)
        ]
        return {name: Trace(name, shown=True, has_units=True, spread=Widens.SD) for name in names}

    def summarise(self, fit: Fitted, posterior: Callable[[], Posterior], out: Sections) -> None:
        """A table of those standard deviations along the target."""
        if groupings(fit.schema):
            out.tables.append(_between_groups(posterior()))

    def check_stored(self, fit: Fitted) -> None:
        """Each group has a curve."""
        for mark, groups in groupings(fit.schema).items():
            n_curves = min(len(each.terms[mark].present) for each in fit.job.candidates)
            invariants.require(n_curves > len(groups.labels), "a group has no curve")


def _look_repeated(rows: Rows) -> bool:
    """Profiles that one column nearly tells apart, each seen at several distinct values of t."""
    codes, n_rows = rows.design.codes, len(rows.weight)
    profile, examples = number_distinct(*codes)
    finest = max((feature.n_codes for feature in rows.schema.usable.values()), default=0)
    if not 10 <= len(examples) <= n_rows / 2 or finest < min(0.6 * len(examples), 200):
        return False
    on_a_grid = len(rows.knots) <= 3 * n_rows / len(examples)
    return (len(codes) > 1 or on_a_grid) and len(
        number_distinct(profile, rows.knot)[1]
    ) > 0.95 * n_rows


def _between_groups(posterior: Posterior) -> list[list[str]]:
    """The posterior median of each sd, at the start, the middle and the end of the target."""
    target, schema = posterior.target, posterior.schema
    values = np.linspace(target.axis.low, target.axis.high, 3)
    table = [["sd between groups", *(f"at {text}" for text in target.describe(values))]]
    for term in posterior.surface.varying:
        if isinstance(effect := term.core, GroupCurves):
            name = schema.names[schema.roles[effect.mark].position]
            sds = np.sqrt(np.median(effect.variances(target.position(values)), 1))
            label = f"{name}, in {term.part}" if isinstance(term, Contrast) else str(name)
            table.append([label, *(f"{sd * posterior.link.unit:.3g}" for sd in sds)])
    return table
