"""The terms that the settings ask for, at each kappa."""

from dataclasses import replace

import numpy as np

from tsbart_jax._data.features import Weights
from tsbart_jax._data.layout import round_up
from tsbart_jax._data.peers import Peers
from tsbart_jax._data.roles import expected_arm
from tsbart_jax._data.schema import Design, Schema
from tsbart_jax._data.target import Points, Target
from tsbart_jax._fitting.outcomes.base import Outcome
from tsbart_jax._fitting.settings import (
    Settings,
    kappa_grid,
    leaf_limit,
    resolve_kernel,
)
from tsbart_jax._model.basis import Basis, make_basis
from tsbart_jax._model.prior import Prior
from tsbart_jax._model.treatment import treatment_of
from tsbart_jax._model.waves import LENGTH_MEDIAN, Waves
from tsbart_jax._terms.base import Term
from tsbart_jax._terms.curve import CurveTerm
from tsbart_jax._terms.effect import EffectTerm
from tsbart_jax._terms.forest import ForestTerm, padded_ranks
from tsbart_jax._terms.groups import STACK, GroupTerm

GROUP_BYTES = 2**29  # of the groups' kept curves
EFFECT_SPLITS = Prior(base=0.25, power=3)  # Hahn, Murray and Carvalho's
EFFECT_WAVES, EFFECT_SCALE = 16, 0.5  # in sd(y), or on the probit scale


def terms_by_kappa(
    settings: Settings,
    schema: Schema,
    target: Target,
    outcome: Outcome,
    knots: Points,
    design: Design,
    weight: Weights,
    peers: Peers,
    side_by_side: bool = False,
) -> dict[float, dict[str, Term]]:
    """All but the baseline, which the outcome starts."""
    prior, kappas, kernel = (
        settings.prior or Prior(),
        kappa_grid(settings),
        resolve_kernel(settings, target.units),
    )
    n_rows, apart = peers.sum(weight.sum()), prior.learn_level and prior.learn_eta

    def basis_for(kappa: float, level: bool) -> Basis:
        basis = make_basis(kernel, kappa, target.axis, knots, level)
        return basis.seen if outcome.by_period else basis  # hazards are only wanted at the knots

    bases, by_kappa = [basis_for(kappa, apart) for kappa in kappas], {}
    widths = padded_ranks([basis.n_sampled for basis in bases])
    if side_by_side:
        widths = [max(widths)] * len(widths)
    for kappa, basis, width in zip(kappas, bases, widths, strict=True):
        tree_prior = schema.tree_prior(prior, settings.max_depth)
        forest = ForestTerm(
            basis=basis,
            width=width,
            tree_prior=tree_prior,
            tau0=prior.tau0 / outcome.spread if prior.tau0 else 1.0,
            n_trees=int(settings.n_trees),
            max_leaves=leaf_limit(settings, n_rows),
            learn_scale=bool(prior.learn_eta),
            moves=settings.moves,
            sparse=bool(prior.sparse and tree_prior.n_usable > 1),
        )
        terms: dict[str, Term] = {"forest": forest}
        traded = {"forest": np.ones(design.n_rows)} if apart else {}
        if (treatment := treatment_of(settings.treatment)) and schema.arms:
            same = apart and treatment.kappa in (None, kappa)
            own = basis if same else basis_for(treatment.kappa or kappa, True)
            effect = replace(
                forest,
                basis=own,
                width=width if same else own.n_sampled,
                tree_prior=schema.tree_prior(
                    EFFECT_SPLITS, settings.max_depth, with_propensity=False
                ),
                tau0=EFFECT_SCALE,
                n_trees=int(treatment.n_trees),
                learn_scale=True,
                sparse=False,
            )
            expected, curve = schema.arms.expected, _effect_curve(target, knots, n_rows)
            terms |= {
                "effect": EffectTerm(effect, expected),
                "effect_curve": EffectTerm(curve, expected),
            }
            traded |= (
                {"effect": design.marks["arm"] - expected_arm(expected, design.codes)}
                if same
                else {}
            )
        if schema.groups:
            own = basis if apart else basis_for(kappa, True)
            terms["group"] = _groups(settings, own, len(schema.groups.labels), design, traded)
        by_kappa[kappa] = terms
    return by_kappa


def _effect_curve(target: Target, knots: Points, n_rows: float) -> CurveTerm:
    """The average effect has a curve of its own, so that it is not shrunk with its variation."""
    periodic = bool(target.axis.period)
    waves, precision = (
        Waves(EFFECT_WAVES + periodic, periodic),
        np.full(len(knots), n_rows / len(knots) / 4),
    )
    free = np.log([LENGTH_MEDIAN, EFFECT_SCALE / 2])
    return CurveTerm(waves, free, np.zeros(waves.rank), precision, EFFECT_SCALE / 2, 1.0)


def _groups(
    settings: Settings, basis: Basis, n_groups: int, design: Design, traded: dict[str, np.ndarray]
) -> GroupTerm:
    group, size = design.marks["group"], STACK * round_up(-(-(n_groups + 1) // STACK))
    example = np.zeros(size, np.int64)
    example[group] = np.arange(len(group))
    n_bytes = 4 * size * basis.rank * settings.n_chains * settings.n_draws
    return GroupTerm(
        basis=basis,
        present=(np.arange(size) > 0) & (np.arange(size) <= n_groups),
        every=int(-(-n_bytes // GROUP_BYTES)),
        codes=design.codes[:, example],
        constant=np.array([(own == own[example][group]).all() for own in design.codes]),
        multipliers={
            name: own[example] for name, own in traded.items() if (own == own[example][group]).all()
        },
    )
