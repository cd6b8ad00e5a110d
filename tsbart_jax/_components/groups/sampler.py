"""Random effects: one smooth curve for each group. In survival, a frailty.

The curves vary about a mean, which has the prior of one more group (hierarchical centring: Gelfand,
Sahu and Carlin, 1995). So the uncertainty in the groups' average is part of the population's curve,
and is sampled without the baseline having to move.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._components.forests import sampler as forests
from tsbart_jax._components.forests.term import MAIN
from tsbart_jax._components.groups import covariance, trades
from tsbart_jax._components.groups.covariance import Square
from tsbart_jax._components.groups.trades import Curves
from tsbart_jax._engines.cells import Cells
from tsbart_jax._mcmc import scale
from tsbart_jax._mcmc.leaves import Precisions, contract, times, transpose_times
from tsbart_jax._mcmc.random import Stream
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.shards import Values

TILT_SD = 5.0  # in sds between groups, for each sd of the share: wide enough to act as flat

GroupState = dict[str, Array]  # "curves" (group, rank), their "mean" and "gram", and a subclass's


def _tilts(state: GroupState) -> Float[Array, "tilt rank"]:
    return jnp.atleast_2d(state["tilt"])


class Groups(Sampler[GroupState]):
    """A subclass has the curves' covariance. The groups are padded: only those `present` count.

    With a `share`, which is standardised, the curves' mean also has a "tilt" along it. That is
    Mundlak's (1978) adjustment, for a treatment that goes with a group's own level. Several
    arms have several shares, which are orthogonal, and a tilt along each.
    """

    cells: Cells
    group: Int[Any, "#block cell"]
    present: Float[Any, " group"]
    partner_terms: dict[str, Any]  # by partner: what its kind of trade needs
    share: Float[Any, "group *tilt"] | None = eqx.field(default=None, kw_only=True)

    @abc.abstractmethod
    def whiten(self, state: GroupState) -> Square:
        """A lower triangle that makes the curves' covariance the identity."""

    @property
    def _shares(self) -> Float[Array, "group tilt"]:
        assert self.share is not None
        return jnp.reshape(self.share, (len(self.share), -1))

    def scores(self, state: GroupState) -> Curves:
        """The groups' whitened departures."""
        departures = state["curves"] - state["mean"][None]
        if self.share is not None:
            departures -= (self._shares[..., None] * _tilts(state)[None]).sum(1)
        return self.present[:, None] * contract("gk,ik->gi", departures, self.whiten(state))

    def init(self) -> GroupState:
        """All at zero."""
        shape = len(self.present), self.cells.basis.shape[1]
        curves, gram = jnp.zeros(shape, jnp.float32), jnp.zeros((*shape, shape[1]), jnp.float32)
        return {"curves": curves, "mean": curves[0], "gram": gram}

    def value(self, state: GroupState) -> Values:
        """Each cell's group's curve."""
        return self._gather(state["curves"], self.cells.basis)

    def update(
        self, streams: Streams, state: GroupState, given: Conditional
    ) -> tuple[GroupState, Values, Report]:
        """The groups are independent given the rest, so each passes any correction by itself."""
        stream, root = next(streams), covariance.root_of(self.whiten(state))
        gram = contract("gik,kj->gij", contract("ki,gkj->gij", root, state["gram"]), root)
        precisions = Precisions(jnp.float32(1), 1 / given.sigma**2)
        factors = self.cells.factor(gram, precisions)[0]
        pull = contract("gk,ki->gi", self._sums(given.residual, self.cells.basis), root)
        z = times(factors, precisions.noise * pull - self.scores(state))
        z += stream.branch(0).normal((z.size,)).reshape(z.shape)
        step = self.present[:, None] * contract("gk,ik->gi", transpose_times(factors, z), root)
        if given.correction is not None:
            moved = given.residual - given.weight * self._gather(step, self.cells.basis)
            by_cell = given.correction.errors(moved) - given.correction.errors(given.residual)
            change = self._sums(by_cell, jnp.ones((1, 1, 1), jnp.float32))
            step *= given.correction.accepts(change, stream.branch(1).uniform(change.shape))
        curves, n = state["curves"] + step, self.present.sum() + 1
        n_tilts = 1 if self.share is None else self._shares.shape[1]
        noise = contract("ik,jk->ij", stream.branch(2).normal((1 + n_tilts, len(root))), root)
        state = state | {"curves": curves, "mean": curves.sum(0) / n + noise[0] / jnp.sqrt(n)}
        if self.share is not None:  # the shares sum to 0, so it is independent of the mean
            n = (self._shares**2).sum(0)[:, None] + TILT_SD**-2
            tilts = contract("gt,gk->tk", self._shares, curves) / n + noise[1:] / jnp.sqrt(n)
            state["tilt"] = tilts.reshape(state["tilt"].shape)
        return state, given.residual - given.weight * self._gather(step, self.cells.basis), {}

    @property
    def partners(self) -> list[str]:
        """The forests whose curves the groups' basis spans, the smooth term, and outer groups."""
        return sorted(self.partner_terms)

    def trade(
        self, stream: Stream, state: GroupState, partner: str, sampler: Any, theirs: Any
    ) -> tuple[GroupState, Any]:
        """As `trades` describes."""
        terms, engine = self.partner_terms[partner], type(self.cells)
        scores, whiten = self.scores(state), self.whiten(state)
        if isinstance(terms, trades.WithForest):
            lost, theirs = trades.with_forest(stream, terms, scores, whiten, theirs, engine)
        elif isinstance(terms, trades.WithSmooth):
            lost, theirs = trades.with_smooth(stream, terms, self.present, scores, whiten, theirs)
        else:
            both, root = (
                (scores, sampler.scores(theirs)),
                covariance.root_of(sampler.whiten(theirs)),
            )
            lost, gained = trades.with_outer(
                stream, terms, self.present, both, whiten, root, engine
            )
            theirs = theirs | {"curves": theirs["curves"] + gained}
        return state | {"curves": state["curves"] - lost}, theirs

    def gives_way_to(self, samplers: dict[str, Any]) -> str | None:
        """The main forest, which can explain the groups' levels by their covariates."""
        return MAIN if MAIN in self.partner_terms and samplers[MAIN].has_two_scales else None

    def give_way(
        self,
        streams: Streams,
        name: str,
        samplers: dict[str, Any],
        states: dict[str, Any],
        values: dict[str, Values],
        given: Conditional,
    ) -> tuple[dict[str, Any], dict[str, Values]]:
        """Each group's level falls by as much as rescaling adds to the forest's level there."""
        stream, state, basis = next(streams), states[name], self.cells.basis[:, :1]

        def take_up(parts: forests.Parts) -> tuple[forests.Parts, scale.Quadratic, Any]:
            totals = state["gram"][:, 0, 0]
            sums = self._sums(given.weight * parts[0], basis)[:, 0]
            levels = self.present * sums / jnp.where(totals > 0, totals, 1)
            mean, prior = trades.of_falling_levels(
                levels, self.present, self.scores(state), state["mean"], self.whiten(state)
            )
            taken = jnp.where(given.weight > 0, self._gather(levels[:, None], basis), 0)
            return parts.at[0].add(-taken), prior, (levels, mean, taken)

        def follow(ratios: forests.Ratios, how: tuple[Array, ...]) -> list[Array]:
            return [old + (1 - ratios[0]) * part for old, part in zip(before, how, strict=True)]

        before = [state["curves"][:, 0], state["mean"][0], values[name]]
        theirs, value, ours = samplers[MAIN].rescale_both(
            stream, states[MAIN], given, values[MAIN], forests.Helper(take_up, follow, before)
        )
        moved = {
            "curves": state["curves"].at[:, 0].set(ours[0]),
            "mean": state["mean"].at[0].set(ours[1]),
        }
        states = states | {MAIN: theirs, name: state | moved}
        return states, values | {MAIN: value, name: ours[2]}

    def reweigh(self, state: GroupState, weight: Values) -> GroupState:
        """The Gram matrices, a row at a time to bound the memory."""
        basis = self.cells.basis
        rows = lax.map(lambda column: self._sums(weight * column, basis), basis.swapaxes(0, 1))
        return state | {"gram": rows.swapaxes(0, 1)}

    def _gather(self, curves: Curves, basis: Float[Array, "#block rank #cell"]) -> Values:
        by_cell = self.cells.take_rows(curves, self.group)
        return jnp.broadcast_to((by_cell * basis.swapaxes(1, 2)).sum(2), self.cells.shape)

    def _sums(self, values: Values, basis: Float[Array, "#block rank #cell"]) -> Curves:
        terms = values[..., None] * basis.swapaxes(1, 2)
        terms = terms.sum(0, keepdims=True) if len(self.group) == 1 else terms
        sums = self.cells.add_rows(terms, self.group, len(self.present))
        return self.cells.across_shards(sums)


class CorrelatedGroups(Groups):
    """With the whole covariance of `covariance`.

    With `bounded`, the prior is cut off where any row of that has a variance above 1. Every update
    is made as if it were not, and refused if it crosses the bound, which is a Metropolis step.
    """

    sizes: Float[Any, " rank"]  # the scales of the sds' priors
    mean_squares: Float[Any, " rank"]  # of the basis functions
    bounded: Float[Any, "point rank"] | None = None

    def whiten(self, state: GroupState) -> Square:
        """It is part of the state."""
        return state["whiten"]

    def init(self) -> GroupState:
        """Uncorrelated, at half the prior's scales."""
        state = super().init() | {"whiten": jnp.diag(2 / self.sizes)}
        if self.share is None:
            return state
        return state | {"tilt": jnp.zeros((*self.share.shape[1:], len(self.sizes)), jnp.float32)}

    def interweave(
        self, streams: Streams, state: GroupState, given: Conditional, value: Values
    ) -> tuple[GroupState, Values]:
        """Draw the covariance given the curves, and then rescale both, coefficient by coefficient.

        With the whitened curves held, the likelihood is Gaussian in the d of `covariance`.
        """
        stream, basis = next(streams), self.cells.basis
        means = [state["mean"], *(_tilts(state) / TILT_SD if "tilt" in state else [])]
        scores = [self.scores(state), contract("gk,ik->gi", jnp.stack(means), state["whiten"])]
        n = self.present.sum() + len(means)
        whiten, d_squared = covariance.draw(
            stream.branch(0), state["whiten"], self.sizes, jnp.concatenate(scores), n, self.cells
        )
        if self.bounded is not None:
            whiten = jnp.where(self._within_bound(whiten), whiten, state["whiten"])
        curves, prior = state["curves"], 2 * d_squared / self.sizes**2
        slope = (curves * self._sums(given.residual, basis)).sum(0) / given.sigma**2
        curvature = (curves[:, :, None] * state["gram"] * curves[:, None]).sum(0) / given.sigma**2
        whitener = self.cells.inverse_root(curvature + jnp.diag(prior))[0]
        uniforms, kept = stream.branch(1).uniform((2,)), jnp.float32(0)
        if given.correction is not None:  # where the quadratic is poor, only a short step stands
            kept = 1 - uniforms[0] ** 2
        z = (1 - kept) * times(whitener, slope - prior)
        step = transpose_times(
            whitener, z + jnp.sqrt(1 - kept**2) * stream.branch(2).normal(z.shape)
        )
        change = jnp.where(given.weight > 0, self._gather(curves * step[None], basis), 0)
        stands = given.allows(change, uniforms[1])
        if self.bounded is not None:
            stands &= self._within_bound(whiten / (1 + step)[None])
        ratio = jnp.where(stands, 1 + step, 1)
        scaled = {name: state[name] * ratio for name in ("curves", "mean", "tilt") if name in state}
        return state | scaled | {"whiten": whiten / ratio[None]}, value + stands * change

    def _within_bound(self, whiten: Square) -> Bool[Array, ""]:
        assert self.bounded is not None
        loadings = contract("pk,kj->pj", self.bounded, covariance.root_of(whiten))
        return (loadings**2).sum(1).max() <= 1

    def record(self, state: GroupState) -> Any:
        """The curves, their mean, and a root of a new group's covariance."""
        root = covariance.root_of(state["whiten"])
        if "tilt" in state:
            root = jnp.concatenate([root, _tilts(state).T], 1)
        return {"curves": state["curves"], "mean": state["mean"], "root": root}

    def report(self, state: GroupState) -> Report:
        """The standard deviation between groups, averaged over the range."""
        variances = (self.record(state)["root"] ** 2).sum(1)
        return {"scale": jnp.sqrt((self.mean_squares * variances).sum())}


class TwoScaleGroups(Groups):
    """The groups of files from release 0.2: one sd for the level, and one for the shape."""

    level_share: Float[Any, ""]

    def whiten(self, state: GroupState) -> Square:
        """It is diagonal."""
        return jnp.diag(1 / scale.by_coefficient(state["scale"], len(state["mean"])))

    def init(self) -> GroupState:
        """At half the prior's scale."""
        return super().init() | {"scale": jnp.full(2, 0.5, jnp.float32)}

    def interweave(
        self, streams: Streams, state: GroupState, given: Conditional, value: Values
    ) -> tuple[GroupState, Values]:
        """Draw the level's scale and the shape's."""
        uniforms, one = next(streams).uniform((3, 6)), jnp.float32(1)
        curves, basis = state["curves"], self.cells.basis
        parts = [
            self._gather(curves[:, some], basis[:, some]) for some in (slice(1), slice(1, None))
        ]
        stacked = jnp.stack([jnp.where(given.weight > 0, part, 0) for part in parts])
        ratios = scale.rescale_level_and_shape(
            uniforms[:, :4], state["scale"], one, stacked, given, self.cells, self.cells.unrolls
        )
        each = scale.by_coefficient(ratios, curves.shape[1])
        curves, mean = curves * each[None], state["mean"] * each
        squares = (self.present[:, None] * (curves - mean[None]) ** 2).sum(0) + mean**2
        scales = scale.level_and_shape_given_squares(
            uniforms[:2, 4:], ratios * state["scale"], one, self.present.sum() + 1, squares
        )
        value = ratios[0] * stacked[0] + ratios[1] * stacked[1]
        return state | {"curves": curves, "mean": mean, "scale": scales}, value

    def record(self, state: GroupState) -> Any:
        """All but the cache."""
        return {name: state[name] for name in ("curves", "mean", "scale")}

    def report(self, state: GroupState) -> Report:
        """The standard deviation between groups."""
        return {"scale": scale.overall(state["scale"], self.level_share)}
