"""What all four outcomes have: forests, a baseline, a smooth term, groups and a treatment."""

from dataclasses import dataclass
from typing import ClassVar

from tsbart_jax._components.baseline.component import BaselineSettings, SharedCurve
from tsbart_jax._components.forests.component import ForestSettings, TreeSums
from tsbart_jax._components.groups.component import GroupSettings, RandomEffects
from tsbart_jax._components.smooth.component import SmoothColumns
from tsbart_jax._components.treatment.arguments import TreatmentSettings
from tsbart_jax._components.treatment.component import TreatmentEffect
from tsbart_jax._data.findings import Findings, Flag
from tsbart_jax._data.rows import Rows
from tsbart_jax._misfits import checks
from tsbart_jax._misfits.reused_labels import check_labels
from tsbart_jax._planning.component import Component, Own
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.outcome import Outcome


@dataclass(kw_only=True, eq=False, repr=False)
class StandardSettings(TreatmentSettings, GroupSettings, BaselineSettings, ForestSettings):
    """The arguments of those components."""


class Standard(Outcome[Own]):
    """Besides any checks of its own, it looks for rows that are not independent."""

    components: ClassVar[tuple[Component, ...]] = (
        TreeSums(),
        SharedCurve(),
        SmoothColumns(),
        RandomEffects(),
        TreatmentEffect(),
    )

    def describe(self, rows: Rows, findings: Findings) -> None:
        """Also whether the groups' labels seem to be reused."""
        super().describe(rows, findings)
        if check_labels(rows):
            findings.add(Flag.REUSED_LABELS, "groups' labels", "seem to be reused")

    def misfits(self, fit: Fitted) -> list[str]:
        """Errors that go together."""
        return checks.of_dependence(fit)
