"""The forests' part in a fit: their arguments, their terms and their traces."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from tsbart_jax import _invariants as invariants
from tsbart_jax._checks import check_choice, check_integer
from tsbart_jax._components.forests import report
from tsbart_jax._components.forests.schedule import MOVES
from tsbart_jax._components.forests.term import MAIN, ROUGH, ForestTerm, padded_ranks
from tsbart_jax._model.basis import make_basis
from tsbart_jax._model.prior import WIDEST_TREE, Prior, has_smooth_term
from tsbart_jax._model.trees import MAX_DEPTH, MAX_LEAVES
from tsbart_jax._planning.component import Blueprint, Component
from tsbart_jax._planning.fitted import Fitted
from tsbart_jax._planning.settings import Settings, kappa_grid, resolve_kernel
from tsbart_jax._planning.term import Term
from tsbart_jax._posterior.diagnostics import Trace
from tsbart_jax._posterior.posterior import Posterior
from tsbart_jax._results.summary import Sections
from tsbart_jax.kernels import Kernel, Matern32, SquaredExponential

# The rough forest: one tree in so many, its scale over tau0, and its coefficients beyond the main.
ROUGH_SHARE, ROUGH_SCALE, ROUGH_RANK = 8, 0.02, 9


# Where trees adapt: the coefficients at which each forest's bands start. The main forest's levels
# stay Gaussian, since heavy tails there cost accuracy on real data.
MAIN_BANDS, ROUGH_BANDS = (1,), (0, 1, 3, 6)
# The smooth term takes up lines that would have been in the trees' levels, whose scale then falls.
# So beside it the shape's scale may be this many times the level's, and otherwise only as large.
MOST_SHAPE = 6.0
MANY_ROWS = 5000  # from here on, trees get 16 slots by default, not 8


@dataclass(kw_only=True, eq=False, repr=False)
class ForestSettings(Settings):
    """The main forest's size and moves, which the other forests follow."""

    n_trees: int = 200
    max_depth: int = 6
    max_leaves: int | None = None
    moves: str = "grow_prune"

    # Beside the smooth term, the most that a tree's own scale may be. With no such bound, a well
    # mixed chain gives a few trees huge leaves that fit single odd rows.
    _widest_tree: ClassVar[float] = 2.0


class TreeSums(Component[ForestSettings]):
    """The main forest and, where trees adapt, a small rough one."""

    shown = "n_trees", "max_depth", "moves"

    def check_settings(self, settings: ForestSettings) -> None:
        """The limits must be ones that the arrays can hold."""
        check_integer("n_trees", settings.n_trees, 1)
        why = ", which sets the size of arrays in memory,"
        check_integer("max_depth" + why, settings.max_depth, 1, MAX_DEPTH)
        if settings.max_leaves is not None:
            check_integer("max_leaves" + why, settings.max_leaves, 2, MAX_LEAVES)
        check_choice("moves", settings.moves, list(MOVES))

    def terms(
        self, settings: ForestSettings, plan: Blueprint, earlier: dict[str, Term]
    ) -> dict[str, Term]:
        """Neighbouring kappas are padded to one rank, so that they share a compiled program."""
        prior, kappas = settings.prior or Prior(), kappa_grid(settings)
        adaptive = _adapts(settings, prior, resolve_kernel(settings, plan.rows.target.units))
        bases = [plan.basis(kappa, prior.learn_level and prior.learn_eta) for kappa in kappas]
        widths, place = padded_ranks([basis.n_sampled for basis in bases]), kappas.index(plan.kappa)
        tree_prior = plan.rows.schema.tree_prior(prior, settings.max_depth)
        main = ForestTerm(
            basis=bases[place],
            width=max(widths) if plan.side_by_side else widths[place],
            tree_prior=tree_prior,
            tau0=prior.tau0 / plan.unit if prior.tau0 else 1.0,
            n_trees=int(settings.n_trees),
            max_leaves=int(settings.max_leaves or (8 if plan.total_weight < MANY_ROWS else 16)),
            learn_scale=bool(prior.learn_eta),
            moves=settings.moves,
            sparse=bool(prior.sparse and tree_prior.n_usable > 1),
            bands=MAIN_BANDS if adaptive else (),
            widest=settings._widest_tree if has_smooth_term(prior) else WIDEST_TREE,
            most_shape=MOST_SHAPE if has_smooth_term(prior) else 1.0,
        )
        return {MAIN: main, ROUGH: _rough_forest(main, plan)} if adaptive else {MAIN: main}

    def traces(self, fit: Fitted) -> dict[str, Trace]:
        """Users see the main forest's without its name."""
        of_main = [
            Trace("scale", shown=True, has_units=True, arviz="posterior"),
            Trace("n_leaves", shown=True, arviz="posterior"),
            Trace("acceptance", shown=True, arviz="sample_stats"),
            Trace("block_acceptance", shown=fit.sampler == "surrogate"),
        ]
        rough = Trace(f"{ROUGH}_scale", shown=True, has_units=True)
        return {f"{MAIN}_{about.name}": about for about in of_main} | {rough.name: rough}

    def attributes(self, fit: Fitted) -> dict[str, Any]:
        """The columns' shares of the splits."""
        return {"feature_importances_": report.split_shares(fit)}

    def concerns(self, fit: Fitted) -> list[str]:
        """A chain that is stuck, and a limit that binds."""
        return report.concerns(fit)

    def summarise(self, fit: Fitted, posterior: Callable[[], Posterior], out: Sections) -> None:
        """The forests' sizes, and how their chains fared."""
        report.summarise(fit, out)

    def check_stored(self, fit: Fitted) -> None:
        """The main forest knows each covariate's number of codes."""
        n_codes = [feature.n_codes for feature in fit.schema.usable.values()]
        for candidate in fit.job.candidates:
            theirs = candidate.terms[MAIN].tree_prior.n_codes[: len(n_codes)]
            invariants.require(list(theirs) == n_codes, "the trees do not fit the columns")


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


def _rough_forest(main: ForestTerm, plan: Blueprint) -> ForestTerm:
    axis, most = plan.rows.target.axis, main.basis.rank + ROUGH_RANK
    basis = make_basis(_RoughKernel(axis.period), plan.kappa, axis, plan.rows.knots, True, most)
    return replace(
        main,
        basis=plan.needed(basis),
        width=basis.n_sampled,
        tau0=ROUGH_SCALE * main.tau0,
        n_trees=-(-main.n_trees // ROUGH_SHARE),
        bands=ROUGH_BANDS,
        minor=True,
        widest=WIDEST_TREE,
    )
