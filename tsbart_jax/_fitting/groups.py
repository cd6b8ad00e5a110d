"""The terms that `groups` asks for: what each trades with, and how it meets a treatment."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._data.arms import expected_arm
from tsbart_jax._data.layout import round_up
from tsbart_jax._data.rows import Rows
from tsbart_jax._mcmc.trades import GROUPS_STACK, MOST_COEFFICIENTS
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.group_basis import GroupBasis
from tsbart_jax._terms.base import Term
from tsbart_jax._terms.effect import EffectTerm
from tsbart_jax._terms.forest import ForestTerm
from tsbart_jax._terms.groups import CorrelatedGroupTerm

GROUP_BYTES = 2**29  # of one term's kept curves
# The scales of the priors of the sds: of the level, of the slope, and of each other coefficient.
SIZES, EFFECT_SIZE = (1.0, 0.5, 0.25), 0.5  # the last multiplies them, for a treatment's effect
WITHIN = 0.05  # a treatment varies within groups if this share of its variance is there


class Members:
    """The rows of each group, in one column of groups."""

    def __init__(self, rows: Rows, mark: str, n_groups: int) -> None:
        self.mark, self.group = mark, rows.design.marks[mark]
        number = np.arange(GROUPS_STACK * round_up(-(-(n_groups + 1) // GROUPS_STACK)))
        self.present, self.example = (number > 0) & (number <= n_groups), np.zeros_like(number)
        self.example[self.group] = np.arange(len(self.group))

    def constant(self, by_row: np.ndarray) -> bool:
        """Whether no group varies in it."""
        return bool((by_row == by_row[self.example][self.group]).all())

    def means(self, by_row: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Of each group."""
        total, mass = (
            np.bincount(self.group, a, len(self.present)) for a in (weight * by_row, weight)
        )
        return total / np.where(mass > 0, mass, 1)


def group_terms(rows: Rows, others: dict[str, Term], basis: Basis, n_kept: int) -> dict[str, Term]:
    """A term for each column of groups, and one for its own effect of a treatment within it."""
    (codes, marks), arms = rows.design, rows.schema.arms
    columns = [Members(rows, mark, len(g.labels)) for mark, g in rows.schema.groupings.items()]
    ones = np.ones(len(rows.weight))
    forests: dict[str, tuple[Any, np.ndarray]] = {
        name: (others[name], ones) for name in ("forest", "rough") if name in others
    }
    effect: Any = others.get("effect")
    if arms:
        forests["effect"] = (
            effect.term,
            (contrast := marks["arm"] - expected_arm(arms.expected, codes)),
        )
    terms: dict[str, Term] = {}
    for members in columns:
        term = _term(rows, members, basis, forests, n_kept)
        outer = {
            other.mark: other.group[members.example] * members.present
            for other in columns
            if other.present.sum() < members.present.sum() and members.constant(other.group)
        }
        terms[members.mark] = term = replace(term, outer=outer)
        if arms and _varies_within(members, marks["arm"], rows.weight):
            terms[members.mark] = replace(term, share=_share(rows, members, contrast))
            term = _term(rows, members, effect.term.basis, {"effect": (effect.term, ones)}, n_kept)
            terms[f"effect_{members.mark}"] = EffectTerm(
                replace(term, sizes=EFFECT_SIZE * term.sizes), arms.expected
            )
    return terms


def _term(
    rows: Rows,
    members: Members,
    leaves: Basis,
    forests: dict[str, tuple[ForestTerm, np.ndarray]],
    n_kept: int,
) -> CorrelatedGroupTerm:
    """Each of the `forests` comes with what multiplies it in each row."""
    periodic, codes = bool(rows.target.axis.period), rows.design.codes
    basis = GroupBasis.of(leaves, periodic)
    of_leaves = {}
    for name, (forest, multiplier) in forests.items():
        if members.constant(multiplier) and forest.basis is leaves:
            of_leaves[name] = basis.of_leaves[: min(leaves.n_sampled, MOST_COEFFICIENTS)]
        elif members.constant(multiplier) and forest.basis.level_share and leaves.level_share:
            of_leaves[name] = np.sqrt(forest.basis.level_share) * np.eye(1, basis.rank)
    kinds = np.arange(basis.rank)
    return CorrelatedGroupTerm(
        basis=basis,
        present=members.present,
        every=int(-(-4 * len(members.present) * basis.rank * n_kept // GROUP_BYTES)),
        codes=codes[:, members.example],
        constant=np.array(list(map(members.constant, codes))),
        multipliers={name: forests[name][1][members.example] for name in of_leaves},
        mark=members.mark,
        sizes=np.take(SIZES, kinds + periodic * (kinds > 0), mode="clip"),
        of_leaves=of_leaves,
        outer={},
        share=None,
        bound=rows.variance_bounds.get(members.mark),
    )


def _varies_within(members: Members, arm: np.ndarray, weight: np.ndarray) -> bool:
    within = arm - members.means(arm, weight)[members.group]
    return bool(weight @ within**2 > WITHIN * weight @ (arm - np.average(arm, weights=weight)) ** 2)


def _share(rows: Rows, members: Members, contrast: np.ndarray) -> np.ndarray | None:
    """Each group's mean of the arm less its propensity, standardised; None if they are all alike.

    In survival only first spells count, since it takes survival to have a later one.
    """
    weight = rows.weight
    if rows.entry is not None:
        whose = members.group if rows.subject is None else rows.subject
        first = np.full(whose.max() + np.int64(1), np.inf)
        np.minimum.at(first, whose, rows.entry)
        weight = weight * (rows.entry == first[whose])
    share = members.means(contrast, weight)
    centre, spread = share[members.present].mean(), share[members.present].std()
    return (share - centre) / spread * members.present if spread > 1e-6 else None
