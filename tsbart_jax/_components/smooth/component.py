"""The smooth term's part in a fit: whether the model has it, and its line in the summary."""

from collections.abc import Callable

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.baseline.component import BaselineSettings
from tsbart_jax._components.smooth.basis import ColumnBasis
from tsbart_jax._components.smooth.horseshoe import MEDIANS
from tsbart_jax._components.smooth.term import SMOOTH, SmoothTerm
from tsbart_jax._model.cosines import CosineBasis
from tsbart_jax._model.prior import Prior, has_smooth_term
from tsbart_jax._planning.component import Blueprint, Component
from tsbart_jax._planning.evidence import RANKS
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._results.summary import Sections

# With `sparse`, the share of warm-up for which the term is held at zero. The trees learn which
# columns matter from those columns' own effects, which this term would otherwise take up first.
HELD_SHARE = 0.5


class SmoothColumns(Component[BaselineSettings]):
    """Trees need many steps to follow a straight line, and shrink it. This term needs one."""

    def terms(
        self, settings: BaselineSettings, plan: Blueprint, earlier: dict[str, Term]
    ) -> dict[str, Term]:
        """It covers every column that the main forest can split on."""
        rows, prior = plan.rows, settings.prior or Prior()
        if not has_smooth_term(prior) or not rows.schema.coded:
            return {}
        bases = list(map(ColumnBasis.of, rows.schema.coded, rows.weight_by_code))
        shared = CosineBasis(RANKS[0], bool(rows.target.axis.period))  # which every baseline has
        sampled, held = settings.baseline == "smooth", HELD_SHARE if prior.sparse else 0.0
        return {SMOOTH: SmoothTerm(bases, np.array(MEDIANS), shared if sampled else None, held)}

    def summarise(self, fit: Fitted, posterior: Callable[[], Posterior], out: Sections) -> None:
        """Its size."""
        if term := fit.candidate.terms.get(SMOOTH):
            size = f"{term.rank:,} coefficient{'s' * (term.rank > 1)}"
            out.settings["smooth"] = f"yes, with {size} for lines and bends"

    def check_stored(self, fit: Fitted) -> None:
        """Each column's table has a row for each of its codes."""
        n_codes = [feature.n_codes + 1 for feature in fit.schema.coded]
        for candidate in fit.job.candidates:
            if term := candidate.terms.get(SMOOTH):
                agree = [len(basis.table) for basis in term.bases] == n_codes
                invariants.require(agree, "the smooth term does not fit the columns")
