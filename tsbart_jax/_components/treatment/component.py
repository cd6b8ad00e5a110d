"""A treatment's part in a fit: its column, its terms and its lines in the summary."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tsbart_jax._components.baseline.term import CurveTerm
from tsbart_jax._components.forests.term import MAIN, ForestTerm
from tsbart_jax._components.smooth.term import SMOOTH
from tsbart_jax._components.treatment.arguments import TreatmentSettings, is_chance, treatment_of
from tsbart_jax._components.treatment.arms import ARM, Arms, arms_of
from tsbart_jax._components.treatment.causal import headline
from tsbart_jax._components.treatment.overlap import check_arms
from tsbart_jax._components.treatment.propensity import fit_propensity
from tsbart_jax._components.treatment.term import EFFECT, EFFECT_CURVE, EffectTerm
from tsbart_jax._data import hosts
from tsbart_jax._data.features import learn_feature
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
        """The arm, and any propensity that is given for each row."""
        if (treatment := treatment_of(settings.treatment)) is None:
            return {}
        given = treatment.propensity is not None and not is_chance(treatment.propensity)
        return {"treatment": treatment.column} | (
            {"propensity": treatment.propensity} if given else {}
        )

    def learn(
        self, settings: TreatmentSettings, schema: Schema, training: Training
    ) -> dict[str, Role]:
        """The two arms, and the propensity, which is estimated unless it is given."""
        if (treatment := treatment_of(settings.treatment)) is None:
            return {}
        (table, kept, weight, positions), column = training, training.labels("treatment")
        arms = Arms.learn(positions["treatment"], column, treatment.treated, weight)
        if is_chance(treatment.propensity):
            return {ARM: arms}
        match, arms = schema.match(table), replace(arms, source=positions.get("propensity"))
        codes = schema.encode(match, kept)
        if arms.source is None:
            hosts.require_one("An estimated propensity", "Give Treatment a column or a number.")
            features = list(schema.usable.values())
            arms = replace(
                arms, tables=fit_propensity(features, codes, arms.encode(column), weight)
            )
        feature = learn_feature(arms.derive(match, kept, codes), weight)
        return {ARM: replace(arms, feature=feature if feature.usable else None)}

    def describe(self, rows: Rows, findings: Findings) -> None:
        """The arms, and whether they overlap."""
        check_arms(rows, findings)

    def sample(self, rows: Rows) -> dict[str, Any] | None:
        """All the rows or, if they are many, a random sample of them."""
        if not arms_of(rows.schema):
            return None
        chosen = np.sort(np.random.default_rng(0).permutation(len(rows.weight))[:SAMPLE_SIZE])
        where = {"position": rows.position[chosen], "weight": rows.weight[chosen]}
        return rows.design.take(chosen)._asdict() | where

    def terms(
        self, settings: TreatmentSettings, plan: Blueprint, earlier: dict[str, Term]
    ) -> dict[str, Term]:
        """Each is multiplied by the arm less its propensity."""
        rows, treatment = plan.rows, treatment_of(settings.treatment)
        if not treatment or not (arms := arms_of(rows.schema)):
            return {}
        basis, main = (
            plan.basis(treatment.kappa or plan.kappa, True),
            cast(ForestTerm, earlier[MAIN]),
        )
        forest = _effect_forest(main, basis, rows.schema, treatment.n_trees)
        # With a scale for the level and one for the shape, the second often falls to zero, and the
        # bands miss an effect that rises and falls. Without the smooth term, the prior is as it was
        # in release 0.3, which `Prior(smooth=False)` promises.
        forest = replace(forest, minor=SMOOTH in earlier)
        curve = _effect_curve(rows.target, rows.knots, plan.total_weight)
        return {
            EFFECT: EffectTerm(forest, arms.expected),
            EFFECT_CURVE: EffectTerm(curve, arms.expected),
        }

    def summarise(self, fit: Fitted, posterior: Callable[[], Posterior], out: Sections) -> None:
        """The average effect."""
        if fit.sample is None or not arms_of(fit.schema):
            return
        over = f"over {len(fit.sample['weight']):,} rows"
        for name, draws in headline(posterior(), fit.sample).items():
            mean, lower, upper = mean_and_band(draws.flatten(), 0.95)
            out.data[name] = f"{mean:.4g}, 95% from {lower:.4g} to {upper:.4g}, {over}"
            out.effects[name] = draws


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
