"""The terms that `groups` asks for: what each trades with, and how it meets a treatment."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsbart_jax._components.forests.term import MAIN, ROUGH, ForestTerm
from tsbart_jax._components.groups.basis import GroupBasis
from tsbart_jax._components.groups.column import groupings
from tsbart_jax._components.groups.term import CorrelatedGroupTerm
from tsbart_jax._components.groups.trades import GROUPS_STACK, MOST_COEFFICIENTS
from tsbart_jax._components.smooth.term import SMOOTH
from tsbart_jax._components.treatment.dose import Dose
from tsbart_jax._components.treatment.exposure import ARM, exposure_in
from tsbart_jax._components.treatment.term import Multiplied
from tsbart_jax._data.layout import round_up
from tsbart_jax._data.rows import Rows
from tsbart_jax._model.basis import Basis
from tsbart_jax._planning.term import Term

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
        """Whether all the rows of each group have one value."""
        return bool((by_row == by_row[self.example][self.group]).all())

    def means(self, by_row: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The weighted mean of each group's rows."""
        total, mass = (
            np.bincount(self.group, a, len(self.present)) for a in (weight * by_row, weight)
        )
        return total / np.where(mass > 0, mass, 1)


def group_terms(rows: Rows, others: dict[str, Term], basis: Basis, n_kept: int) -> dict[str, Term]:
    """A term for each column of groups, and one for its own effect of a treatment within it."""
    columns = [Members(rows, mark, len(g.labels)) for mark, g in groupings(rows.schema).items()]
    ones = np.ones(len(rows.weight))
    forests: dict[str, tuple[Any, np.ndarray]] = {
        name: (others[name], ones) for name in (MAIN, ROUGH) if name in others
    }
    effects: dict[str, Any] = {
        name: term
        for name, term in others.items()
        if isinstance(term, Multiplied) and isinstance(term.term, ForestTerm)
    }
    forests |= {name: (each.term, each.multiplier(rows.design)) for name, each in effects.items()}
    if isinstance(exposure_in(rows.schema), Dose):  # groups differ in its line, and not its bends
        effects = dict([next(iter(effects.items()))])
    terms: dict[str, Term] = {}
    for members in columns:
        term = _term(rows, members, basis, forests, n_kept)
        outer = {
            other.mark: other.group[members.example] * members.present
            for other in columns
            if other.present.sum() < members.present.sum() and members.constant(other.group)
        }
        smooth: Any = others.get(SMOOTH) if basis.level_share and term.constant.any() else None
        terms[members.mark] = term = replace(term, outer=outer, smooth=smooth)
        if effects and _varies_within(members, _indicators(rows), rows.weight):
            contrasts = [forests[name][1] for name in effects]
            terms[members.mark] = replace(term, share=_share(rows, members, contrasts))
            for name, effect in effects.items():
                term = _term(rows, members, effect.term.basis, {name: (effect.term, ones)}, n_kept)
                size = EFFECT_SIZE / np.sqrt(min(len(effects), 2))  # two arms' terms add up
                terms[f"{name}_{members.mark}"] = replace(
                    effect, term=replace(term, sizes=size * term.sizes)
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
        bound=rows.bound_on_variance(members.group),
    )


def _indicators(rows: Rows) -> list[np.ndarray]:
    """One for each arm, or else the dose's rank."""
    mark = rows.design.marks[ARM]
    return [mark] if mark.dtype.kind == "f" else [1.0 * (mark == arm) for arm in np.unique(mark)]


def _varies_within(members: Members, indicators: list[np.ndarray], weight: np.ndarray) -> bool:
    within = sum(weight @ (z - members.means(z, weight)[members.group]) ** 2 for z in indicators)
    in_all = sum(weight @ (z - np.average(z, weights=weight)) ** 2 for z in indicators)
    return bool(within > WITHIN * in_all)


def _share(rows: Rows, members: Members, contrasts: list[np.ndarray]) -> np.ndarray | None:
    """Each group's mean of the treatment less its expectation, standardised; None if all are alike.

    For several arms, it has a column for each uncorrelated way in which those means differ.
    """
    weight, present = rows.weight_at_outset(members.group), members.present
    share = np.column_stack([members.means(contrast, weight) for contrast in contrasts])
    share = (share - share[present].mean(0)) * present[:, None]
    if len(contrasts) == 1:
        return share[:, 0] / spread if (spread := share[present].std()) > 1e-6 else None
    axes, spreads, _ = np.linalg.svd(share / np.sqrt(present.sum()), full_matrices=False)
    varied = np.flatnonzero(spreads > 1e-6)[: len(contrasts) - 1]
    return axes[:, varied] * np.sqrt(present.sum()) if len(varied) else None
