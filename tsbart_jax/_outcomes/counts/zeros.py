"""Extra zeros: a second sum of terms, which is the probit of a row's chance of being one.

Given which zeros are extra, it is an ordinary probit model, drawn with Albert and Chib's latent
normals. It has the same kinds of term as the counts have, apart from groups.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from tsbart_jax._components.baseline.component import baseline_terms
from tsbart_jax._components.baseline.fixed import Baseline
from tsbart_jax._components.baseline.term import CurveTerm
from tsbart_jax._components.forests.term import MAIN, ForestTerm
from tsbart_jax._components.smooth.term import SMOOTH
from tsbart_jax._components.treatment.term import EFFECT
from tsbart_jax._mcmc import sweep
from tsbart_jax._mcmc.likelihood import Working
from tsbart_jax._mcmc.normal import log_cdfs, truncated_above
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.shards import Values
from tsbart_jax._model.cosines import LENGTH_MEDIAN, CosineBasis
from tsbart_jax._model.draws import Arrays
from tsbart_jax._outcomes.continuous.given import Given
from tsbart_jax._outcomes.counts.reading import CountSettings
from tsbart_jax._planning.component import Blueprint, Component
from tsbart_jax._planning.evidence import RANKS
from tsbart_jax._planning.term import Term, surface_of
from tsbart_jax._posterior.surface import Surface
from tsbart_jax._running.job import Problem, Site
from tsbart_jax._stored import stored

ZEROS = "zeros"  # the name of the term
CENTRE, CENTRE_SD = -1.0, 1.0  # of the prior of the overall probit: a chance of about a sixth
TREE_SHARE, SCALE = 4, 0.3  # its forest has one tree in so many, and this median scale

States = dict[str, Any]  # of its own terms


class ZeroSampler(Sampler[States]):
    """It adds nothing to the counts' latent. It goes with the likelihood `GeneralCounts`."""

    model: sweep.Model

    def init(self) -> States:
        """Its terms' first states, with the Gram matrices that they keep throughout."""
        return sweep.init(self.model).terms

    def value(self, state: States) -> Float[Array, "1 1"]:
        """Zero."""
        return jnp.zeros((1, 1), jnp.float32)

    def update(
        self, streams: Streams, state: States, given: Conditional
    ) -> tuple[States, Values, Report]:
        """All is done in `revise`."""
        return state, given.residual, {}

    def revise(
        self, streams: Streams, state: States, likelihood: Any, working: Working, fit: Values
    ) -> tuple[States, Working]:
        """Draw which zeros are extra, then the latent normals, and then sweep its own terms."""
        copies, settings = jnp.asarray(likelihood.copies), working.extra.parameter
        values = {
            name: jnp.where(copies > 0, term.value(state[name]), 0)
            for name, term in self.model.terms.items()
        }
        inner = sweep.State(state, values, working)
        uniforms = self.model.shards.local(next(streams)).uniform((2, *fit.shape))
        odds = log_odds(inner.fit) - likelihood.ordinary(fit, settings)
        is_extra = (likelihood.count == 0) & (uniforms[0] < jax.nn.sigmoid(odds))
        sign = jnp.where(is_extra, jnp.float32(1), -1)
        response = inner.fit + sign * truncated_above(uniforms[1], -sign * (CENTRE + inner.fit))
        inner = replace(inner, working=Working(copies, response, jnp.float32(1)))
        inner = sweep.step(next(streams), inner, self.model)[0]
        window = replace(working.extra, parameter=settings | {"log_odds": log_odds(inner.fit)})
        return inner.terms, replace(working, extra=window)

    def _each(self, method: str, state: States) -> States:
        return {name: getattr(term, method)(state[name]) for name, term in self.model.terms.items()}

    def record(self, state: States) -> Any:
        """What its terms keep of a draw."""
        return self._each("record", state)

    def drop_caches(self, state: States) -> States:
        """Its terms' states, without their largest caches."""
        return self._each("drop_caches", state)

    def rebuild_caches(self, state: States) -> States:
        """Its terms' states, with those caches again."""
        return self._each("rebuild_caches", state)


def log_odds(fit: Float[Array, "*cell"]) -> Float[Array, "*cell"]:
    """Of an extra zero."""
    return jnp.subtract(*log_cdfs(CENTRE + fit))


@stored("zero term", "terms")
@dataclass(frozen=True)
class ZeroTerm(Term):
    """What it keeps of a draw is named as in "forest.leaf"."""

    terms: dict[str, Term]

    def _site(self, site: Site) -> Site:
        """With the likelihood of its own terms, whose problem `revise` sets before each sweep."""
        given = Given(site.shard.likelihood.copies, np.zeros(1, np.int32))
        return site._replace(shard=replace(site.shard, likelihood=given))

    def sampler(self, site: Site) -> ZeroSampler:
        """A model within the model."""
        problem, terms = Problem([self._site(site).shard], site.knots), cast(Any, self.terms)
        return ZeroSampler(problem.model(terms, 0, site.engine, site.axis_name))

    def _apart(self, arrays: Arrays) -> dict[str, Arrays]:
        found: dict[str, Arrays] = {name: {} for name in self.terms}
        for key, array in arrays.items():
            name, _, own = key.partition(".")
            found[name][own] = array
        return found

    def _joined(self, of_term: Callable[[str, Term], Arrays]) -> Arrays:
        return {
            f"{name}.{key}": array
            for name, term in self.terms.items()
            for key, array in of_term(name, term).items()
        }

    def predictor(self, chains: list[Arrays], n_draws: int) -> list[Any]:
        """It is no part of the counts' latent."""
        return []

    def further_surfaces(self, chains: list[Arrays], n_draws: int) -> list[Surface]:
        """The sum of its own terms."""
        return [surface_of(self.terms, list(map(self._apart, chains)), n_draws)]

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """Its terms' draws from their priors."""
        return self._joined(lambda _, term: term.from_prior(rng, n_draws))

    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays:
        """What its terms keep, with random numbers apart from those of the counts' terms."""
        return self._joined(
            lambda name, term: term.keep(records.get(name, {}), first, [*seed, 2**30])
        )

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """What its terms store of the first draws."""
        return self._joined(lambda name, term: term.first(self._apart(arrays)[name], n_draws))

    def taken(self, arrays: Arrays, numbers: np.ndarray) -> Arrays:
        """What its terms store of these draws."""
        return self._joined(lambda name, term: term.taken(self._apart(arrays)[name], numbers))

    def check_state(self, state: States) -> None:
        """Each of its terms checks its own."""
        for name, its in state.items():
            self.terms[name].check_state(its)

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """Each of its terms checks its own."""
        for name, its in self._apart(kept).items():
            self.terms[name].check_draws(its, n_draws)

    def _total(self, needs: Callable[[Term], dict[str, float]]) -> dict[str, float]:
        each = list(map(needs, self.terms.values()))
        return {key: sum(its.get(key, 0) for its in each) for its in each for key in its}

    def lane_needs(self, site: Site) -> dict[str, float]:
        """The bytes that its terms need in a running lane."""
        return self._total(lambda term: term.lane_needs(self._site(site)))

    def tpu_padding(self) -> float:
        """The bytes of its terms' padded matrices."""
        return sum(term.tpu_padding() for term in self.terms.values())

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """The bytes of its terms' kept draws."""
        return self._total(lambda term: term.draw_needs(n_draws))


class ExtraZeros(Component[CountSettings]):
    """It comes after the components whose terms it copies."""

    shown = (ZEROS,)

    def terms(
        self, settings: CountSettings, plan: Blueprint, earlier: dict[str, Term]
    ) -> dict[str, Term]:
        """A curve, a small forest, and any smooth term and treatment's effect."""
        if settings.zeros != "extra":
            return {}
        knots, main = plan.rows.knots, cast(ForestTerm, earlier[MAIN])
        cosines = CosineBasis(RANKS[0], bool(plan.rows.target.axis.period))
        precision = np.full(len(knots), plan.total_weight / len(knots))
        start = np.log([LENGTH_MEDIAN, SCALE]), np.zeros(cosines.rank)
        curve = CurveTerm(cosines, *start, precision, SCALE, CENTRE_SD**2)
        n_trees = -(-main.n_trees // TREE_SHARE)
        own = {MAIN: replace(main, n_trees=n_trees, tau0=SCALE, bands=(), minor=True)}
        copied = {k: term for k, term in earlier.items() if k == SMOOTH or k.startswith(EFFECT)}
        centre = Baseline(knots, np.full(len(knots), CENTRE))
        return {ZEROS: ZeroTerm(own | copied | baseline_terms(curve, centre))}
