"""The baseline's terms: the paper's fixed means, or a sampled curve and where it starts."""

from dataclasses import dataclass

import numpy as np

from tsbart_jax._checks import check_choice
from tsbart_jax._components.baseline.fixed import Baseline, FixedTerm
from tsbart_jax._components.baseline.term import CurveTerm
from tsbart_jax._data import hosts
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.target import Points
from tsbart_jax._planning.component import Component
from tsbart_jax._planning.evidence import Smooth, Totals, fit_smooth, normal_totals
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.settings import Settings
from tsbart_jax._planning.shards import HEAVY
from tsbart_jax._planning.term import Term, joined

STEP = 1e-6


SAMPLED, FIXED = "baseline", "offset"  # the names of the terms


@dataclass(kw_only=True, eq=False, repr=False)
class BaselineSettings(Settings):
    """Whether the baseline is sampled."""

    baseline: str = "smooth"


class SharedCurve(Component[BaselineSettings]):
    """Where its terms start depends on the likelihood, so the outcome asks for them."""

    shown = ("baseline",)

    def check_settings(self, settings: BaselineSettings) -> None:
        """There are two kinds."""
        check_choice("baseline", settings.baseline, ["smooth", "mean"])


def baseline_terms(
    sampled: CurveTerm | None = None, fixed: Baseline | None = None
) -> dict[str, Term]:
    """The terms for a sampled curve, a fixed one, or both."""
    terms: dict[str, Term] = {SAMPLED: sampled} if sampled else {}
    return terms | ({FIXED: FixedTerm(fixed)} if fixed else {})


def fixed_part(fit: Fitted, position: Points) -> Points | float:
    """What the likelihood's arrays already allow for, at these positions."""
    term = fit.candidate.terms.get(FIXED)
    return term.curve(position) if term else 0.0


def sampled_part(fit: Fitted, position: Points) -> Points:
    """The posterior mean of the first problem's sampled curve, at these positions."""
    if (term := fit.candidate.terms.get(SAMPLED)) is None:
        return np.zeros(len(position))
    draws = joined([chain.terms[SAMPLED] for chain in fit.draws()[0]], "coefficients")
    return term.basis(position) @ draws.mean(1)


def normal_baseline(
    settings: BaselineSettings, rows: Rows, y: Points
) -> tuple[dict[str, Term], Points]:
    """From all hosts' totals at each knot. Also gives the fixed part, for each row."""
    totals = normal_totals(rows.knots, rows.knot, rows.weight, y)
    periodic = bool(rows.target.axis.period)
    if settings.baseline == "mean":
        curve = Baseline(rows.knots, totals.mean, periodic=periodic)
        return baseline_terms(fixed=curve), curve(rows.position)
    # Weights that ask for the noise to be fitted must not do so before the trees have begun.
    share = min(hosts.total(np.minimum(rows.weight, HEAVY).sum()) / totals.weight.sum(), 1)
    light = Totals(
        rows.knots,
        share * totals.weight,
        totals.mean,
        share * totals.squares,
        share * totals.weight.sum(),
    )
    smooth = fit_smooth(light, periodic)
    term = curve_term(smooth, totals.weight * np.exp(-2 * smooth.log_settings[2]))
    # The sampler sees the curve at the knots, so take out its starting slope around each of them.
    slope = (smooth(rows.knots + STEP) - smooth(rows.knots - STEP)) / (2 * STEP)
    return baseline_terms(term), slope[rows.knot] * (rows.position - rows.knots[rows.knot])


def curve_term(smooth: Smooth, precision: Points) -> CurveTerm:
    """A sampled baseline that starts at this fit."""
    return CurveTerm(smooth.cosines, smooth.log_settings[:2], smooth.coefficients, precision)
