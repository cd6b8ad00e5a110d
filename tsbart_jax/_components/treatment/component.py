"""A treatment's part in a fit: its column, its terms and its lines in the summary."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import linalg

from tsbart_jax._components.baseline.term import CurveTerm
from tsbart_jax._components.forests.term import MAIN, ForestTerm
from tsbart_jax._components.smooth.term import SMOOTH
from tsbart_jax._components.treatment.arguments import TreatmentSettings, is_chance, treatment_of
from tsbart_jax._components.treatment.arms import Arms
from tsbart_jax._components.treatment.curves import JointCurveTerm
from tsbart_jax._components.treatment.dose import Dose
from tsbart_jax._components.treatment.exposure import ARM, Exposure, exposure_in
from tsbart_jax._components.treatment.many_arms import ManyArms, use_of
from tsbart_jax._components.treatment.overlap import describe_treatment
from tsbart_jax._components.treatment.reading import learn_exposure
from tsbart_jax._components.treatment.reports.causal import headline
from tsbart_jax._components.treatment.term import EFFECT, EFFECT_CURVE, EffectTerm, ExposedTerm
from tsbart_jax._data.findings import Findings
from tsbart_jax._data.roles import Role
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.table import Table
from tsbart_jax._data.target import Points, Target
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.cosines import LENGTH_MEDIAN, CosineBasis
from tsbart_jax._model.prior import WIDEST_TREE, Prior
from tsbart_jax._planning.component import Blueprint, Component, Training
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._posterior.statistics import mean_and_band
from tsbart_jax._results.summary import Sections

EFFECT_SPLITS = Prior(base=0.25, power=3)  # Hahn, Murray and Carvalho's
EFFECT_RANK, EFFECT_SCALE = 16, 0.5  # in sd(y), or on the probit scale


# Where trees adapt, an effect's tree has one scale. With two, a modifier's shape is shrunk away
# beside its level, and bands cover less.
EFFECT_BANDS = (0,)
SAMPLE_SIZE = 4096  # rows, over which the summary averages the effect


class TreatmentEffect(Component[TreatmentSettings]):
    """A curve for the average effect, and a forest for its variation."""

    def columns(self, settings: TreatmentSettings, table: Table) -> dict[str, Hashable]:
        """The treatment, and any propensities that are given for each row."""
        if (treatment := treatment_of(settings.treatment)) is None:
            return {}
        given = {"propensity": treatment.propensity}
        if isinstance(treatment.propensity, dict):
            given = {use_of(arm): each for arm, each in treatment.propensity.items()}
        columns = {use: v for use, v in given.items() if v is not None and not is_chance(v)}
        return {"treatment": treatment.column} | columns

    def learn(
        self, settings: TreatmentSettings, schema: Schema, training: Training
    ) -> dict[str, Role]:
        """The arms or the dose, and what the covariates lead one to expect of them."""
        treatment = treatment_of(settings.treatment)
        return {} if treatment is None else {ARM: learn_exposure(treatment, schema, training)}

    def describe(self, rows: Rows, findings: Findings) -> None:
        """The treatment, and whether its arms overlap."""
        describe_treatment(rows, findings)

    def sample(self, rows: Rows) -> dict[str, Any] | None:
        """All the rows or, if they are many, a random sample of them."""
        if not exposure_in(rows.schema):
            return None
        chosen = np.sort(np.random.default_rng(0).permutation(len(rows.weight))[:SAMPLE_SIZE])
        where = {"position": rows.position[chosen], "weight": rows.weight[chosen]}
        return rows.design.take(chosen)._asdict() | where

    def terms(
        self, settings: TreatmentSettings, plan: Blueprint, earlier: dict[str, Term]
    ) -> dict[str, Term]:
        """Each is multiplied by a function of the treatment, less its expectation."""
        rows, treatment = plan.rows, treatment_of(settings.treatment)
        if not treatment or not (exposure := exposure_in(rows.schema)):
            return {}
        basis = plan.basis(treatment.kappa or plan.kappa, True)
        forest = _effect_forest(
            cast(ForestTerm, earlier[MAIN]), basis, rows.schema, treatment.n_trees
        )
        # With a scale for the level and one for the shape, the second often falls to zero, and the
        # bands miss an effect that rises and falls. Without the smooth term, the prior is as it was
        # in release 0.3, which `Prior(smooth=False)` promises.
        forest = replace(forest, minor=SMOOTH in earlier)
        curve = _effect_curve(rows.target, rows.knots, plan.total_weight)
        if isinstance(exposure, Arms):
            return {
                EFFECT: EffectTerm(forest, exposure.expected),
                EFFECT_CURVE: EffectTerm(curve, exposure.expected),
            }
        return _several_terms(exposure, forest, curve)

    def summarise(self, fit: Fitted, posterior: Callable[[], Posterior], out: Sections) -> None:
        """The average effect."""
        if fit.sample is None or not exposure_in(fit.schema):
            return
        over = f"over {len(fit.sample['weight']):,} rows"
        for name, draws in headline(posterior(), fit.sample).items():
            mean, lower, upper = mean_and_band(draws.flatten(), 0.95)
            out.data[name] = f"{mean:.4g}, 95% from {lower:.4g} to {upper:.4g}, {over}"
            out.effects[name] = draws


def _several_terms(exposure: Exposure, forest: ForestTerm, curve: CurveTerm) -> dict[str, Term]:
    """The forests and the joint curves of several arms, or of a dose.

    Each forest has half of the trees. So the effect of one arm against another, which is the
    difference of two forests, has as many trees and as wide a prior as that of two arms.
    """
    forest = replace(forest, n_trees=-(-forest.n_trees // 2))
    if isinstance(exposure, Dose):
        lines, bends = np.split(np.eye(exposure.table.shape[1]), [exposure.n_lines])
        functions = [0, exposure.n_lines][: 1 + bool(len(bends))]  # the line, and the first bend
    else:
        assert isinstance(exposure, ManyArms)
        functions = list(range(len(exposure.labels)))
        # Orthonormal contrasts, scaled so that any two arms differ by as much as a curve's prior.
        lines, bends = linalg.helmert(len(functions)) / np.sqrt(2), np.empty((0, len(functions)))
        forest = replace(forest, tau0=forest.tau0 / np.sqrt(2))
    forests: dict[str, Term] = {
        f"{EFFECT}_{number}": ExposedTerm(forest, exposure, function)
        for number, function in enumerate(functions, 1)
    }
    return forests | {EFFECT_CURVE: JointCurveTerm(exposure, lines, bends, curve, forest.basis)}


def _effect_forest(main: ForestTerm, basis: Basis, schema: Schema, n_trees: int) -> ForestTerm:
    max_depth = int(main.tree_prior.max_depth)
    return replace(
        main,
        basis=basis,
        width=main.width if basis is main.basis else basis.n_sampled,
        tree_prior=schema.tree_prior(EFFECT_SPLITS, max_depth, derived=False),
        tau0=EFFECT_SCALE,
        n_trees=int(n_trees),
        learn_scale=True,
        sparse=False,
        bands=EFFECT_BANDS if main.bands else (),
        widest=WIDEST_TREE,
    )


def _effect_curve(target: Target, knots: Points, n_rows: float) -> CurveTerm:
    """The average effect has a curve of its own, so that it is not shrunk with its variation."""
    periodic = bool(target.axis.period)
    cosines = CosineBasis(EFFECT_RANK + periodic, periodic)
    precision = np.full(len(knots), n_rows / len(knots) / 4)
    log_settings = np.log([LENGTH_MEDIAN, EFFECT_SCALE / 2])
    return CurveTerm(
        cosines, log_settings, np.zeros(cosines.rank), precision, EFFECT_SCALE / 2, 1.0
    )
