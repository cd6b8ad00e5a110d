"""The terms that the settings ask for, at each kappa."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from tsbart_jax._data import hosts
from tsbart_jax._data.rows import Rows
from tsbart_jax._data.schema import Schema
from tsbart_jax._data.target import Points, Target
from tsbart_jax._fitting.groups import group_terms
from tsbart_jax._fitting.outcomes.base import Outcome
from tsbart_jax._fitting.settings import Settings, kappa_grid, leaf_limit, resolve_kernel
from tsbart_jax._model.basis import Basis, make_basis
from tsbart_jax._model.cosines import LENGTH_MEDIAN, CosineBasis
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.treatment import treatment_of
from tsbart_jax._terms.base import Term
from tsbart_jax._terms.curve import CurveTerm
from tsbart_jax._terms.effect import EffectTerm
from tsbart_jax._terms.forest import ForestTerm, padded_ranks
from tsbart_jax._terms.noise import NoiseTerm
from tsbart_jax.kernels import Kernel, Matern32, SquaredExponential

EFFECT_SPLITS = Prior(base=0.25, power=3)  # Hahn, Murray and Carvalho's
EFFECT_RANK, EFFECT_SCALE = 16, 0.5  # in sd(y), or on the probit scale
# Where trees adapt: the coefficients at which each forest's bands start. The main forest's levels
# stay Gaussian, since heavy tails there cost accuracy on real data. An effect's tree has one scale:
# with two, a modifier's shape is shrunk away beside its level, and bands cover less.
MAIN_BANDS, EFFECT_BANDS, ROUGH_BANDS = (1,), (0,), (0, 1, 3, 6)
# The rough forest: one tree in so many, its scale over tau0, and its coefficients beyond the main.
ROUGH_SHARE, ROUGH_SCALE, ROUGH_RANK = 8, 0.02, 9
NOISE_SHARE, NOISE_SCALE = 5, 0.2  # the same for the variance forest, in log sigma


def terms_by_kappa(
    settings: Settings, rows: Rows, outcome: Outcome, side_by_side: bool = False
) -> dict[float, dict[str, Term]]:
    """All but the baseline, which the outcome starts."""
    prior, kappas, schema = settings.prior or Prior(), kappa_grid(settings), rows.schema
    kernel, n_rows = resolve_kernel(settings, rows.target.units), hosts.total(rows.weight.sum())
    two_scales, adaptive = prior.learn_level and prior.learn_eta, _adapts(settings, prior, kernel)

    @functools.cache
    def basis_for(kappa: float, with_level: bool) -> Basis:
        return outcome.leaf_basis(
            make_basis(kernel, kappa, rows.target.axis, rows.knots, with_level)
        )

    widths = padded_ranks([basis_for(kappa, two_scales).n_sampled for kappa in kappas])
    tree_prior, by_kappa = schema.tree_prior(prior, settings.max_depth), {}
    for kappa, width in zip(kappas, widths, strict=True):
        forest = ForestTerm(
            basis=basis_for(kappa, two_scales),
            width=max(widths) if side_by_side else width,
            tree_prior=tree_prior,
            tau0=prior.tau0 / outcome.link.unit if prior.tau0 else 1.0,
            n_trees=int(settings.n_trees),
            max_leaves=leaf_limit(settings, n_rows),
            learn_scale=bool(prior.learn_eta),
            moves=settings.moves,
            sparse=bool(prior.sparse and tree_prior.n_usable > 1),
            bands=MAIN_BANDS if adaptive else (),
        )
        terms: dict[str, Term] = {"forest": forest}
        if adaptive:
            terms["rough"] = _rough_forest(forest, kappa, rows, outcome)
        if (treatment := treatment_of(settings.treatment)) and schema.arms:
            basis, expected = basis_for(treatment.kappa or kappa, True), schema.arms.expected
            effect = _effect_forest(forest, basis, schema, treatment.n_trees)
            terms["effect"] = EffectTerm(effect, expected)
            terms["effect_curve"] = EffectTerm(
                _effect_curve(rows.target, rows.knots, n_rows), expected
            )
        if settings.variance == "forest":
            terms["noise"] = _noise_forest(forest, schema)
        if schema.groups:
            n_kept = settings.n_chains * settings.n_draws
            terms |= group_terms(rows, terms, basis_for(kappa, True), n_kept)
        by_kappa[kappa] = terms
    return by_kappa


def _adapts(settings: Settings, prior: Prior, kernel: Kernel) -> bool:
    """Where trees adapt, WAIC hardly depends on kappa, so a tuned one would mean nothing."""
    if prior.adaptive != "auto":
        return bool(prior.adaptive)
    plain = type(kernel) is SquaredExponential and not np.iterable(settings.kappa)
    return bool(plain and prior.learn_level and prior.learn_eta)


@dataclass(frozen=True)
class _RoughKernel(Matern32):
    """Of the chord across a circle, if the target has a period."""

    period: float | None

    def correlation(self, distance: np.ndarray, length_scale: float) -> np.ndarray:
        if self.period:
            distance = self.period / np.pi * np.abs(np.sin(np.pi * distance / self.period))
        return super().correlation(distance, length_scale)


def _rough_forest(main: ForestTerm, kappa: float, rows: Rows, outcome: Outcome) -> ForestTerm:
    axis, most = rows.target.axis, main.basis.rank + ROUGH_RANK
    basis = make_basis(_RoughKernel(axis.period), kappa, axis, rows.knots, True, most)
    return replace(
        main,
        basis=outcome.leaf_basis(basis),
        width=basis.n_sampled,
        tau0=ROUGH_SCALE * main.tau0,
        n_trees=-(-main.n_trees // ROUGH_SHARE),
        bands=ROUGH_BANDS,
        minor=True,
    )


def _noise_forest(main: ForestTerm, schema: Schema) -> NoiseTerm:
    prior = schema.tree_prior(Prior(), int(main.tree_prior.max_depth), with_propensity=False)
    if schema.arms:
        prior = replace(
            prior,
            n_codes=np.r_[2, prior.n_codes].astype(np.int32),
            has_missing=np.r_[False, prior.has_missing],
            categorical=np.r_[False, prior.categorical],
            n_usable=prior.n_usable + np.int32(1),
        )
    constant = Basis(np.ones(4), np.zeros((2, 1)), 1, np.array([-1.0]))
    n_trees, sparse = -(-main.n_trees // NOISE_SHARE), main.sparse and prior.n_usable > 1
    limits = main.max_leaves, True, "grow_prune", bool(sparse)
    return NoiseTerm(ForestTerm(constant, 1, prior, NOISE_SCALE, n_trees, *limits, minor=True))


def _effect_forest(main: ForestTerm, basis: Basis, schema: Schema, n_trees: int) -> ForestTerm:
    max_depth = int(main.tree_prior.max_depth)
    return replace(
        main,
        basis=basis,
        width=main.width if basis is main.basis else basis.n_sampled,
        tree_prior=schema.tree_prior(EFFECT_SPLITS, max_depth, with_propensity=False),
        tau0=EFFECT_SCALE,
        n_trees=int(n_trees),
        learn_scale=True,
        sparse=False,
        bands=EFFECT_BANDS if main.bands else (),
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
