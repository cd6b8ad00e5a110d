"""The lines and bends of all the columns, as one Gaussian block.

A column that goes with the target can explain what the baseline does, so the baseline's first
coefficients are drawn along with it. The prior sds are then interwoven (Yu and Meng, 2011). With
the standardised coefficients held, the likelihood is Gaussian in the signed sds. With the
coefficients held, `horseshoe` needs no data. As for a leaf, each draw is a step from where we are.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from tsbart_jax._components.baseline.component import SAMPLED
from tsbart_jax._components.baseline.sampler import CurveSampler, CurveState
from tsbart_jax._components.forests import sampler as forests
from tsbart_jax._components.forests.term import MAIN
from tsbart_jax._components.smooth import horseshoe, slack
from tsbart_jax._components.smooth.blocks import Block
from tsbart_jax._engines.cells import Engine
from tsbart_jax._engines.tables import Tables, by_profile
from tsbart_jax._mcmc.leaves import contract, times
from tsbart_jax._mcmc.random import Stream, to_normal
from tsbart_jax._mcmc.sampler import Conditional, Report, Sampler, Streams
from tsbart_jax._mcmc.scale import Quadratic
from tsbart_jax._mcmc.shards import Strips, Values, optional
from tsbart_jax._model.trees import choose

MOST_VISITS = 16  # blocks in one sweep; with more, the sweeps take them in turn
REWEIGHED_EVERY = 4  # sweeps between updates, where each needs a new Gram matrix
DAMPING = 2.0**-16  # of a precision's diagonal: many times the rounding error of a Gram matrix
HELD_SD = 1e-6  # of the prior, while the term is held at zero
FEW_COLUMNS = 5  # once it is let go, the prior's scales start as if about this many mattered

# By block: "coefficients", "sds" and "gram". And the "scales" of the lines and of the bends.
SmoothState = dict[str, Array]
Vector = Float[Array, " coefficient"]
Shared = Float[Array, " shared"]  # for the baseline's first coefficients
Square = Float[Array, "coefficient coefficient"]


class SmoothSampler(Sampler[SmoothState]):
    """In a Gram matrix, the baseline's `cosines` come before a block's own functions."""

    blocks: Block
    strips: Strips
    cosines: Float[Any, "shared strip"]  # none if the baseline is not sampled
    medians: Float[Any, "2"]
    engine: Engine = eqx.field(static=True)
    weights_change: bool = eqx.field(static=True, default=False)  # in every sweep
    n_held: Int[Any, ""] | None = None  # the first sweeps of warm-up, in which it is held at zero

    @property
    def carries_value(self) -> bool:
        """With many blocks, recomputing it would cost more than the sweep's visits."""
        return len(self.blocks.members) > MOST_VISITS

    @property
    def companion(self) -> str | None:
        """The baseline, if it is sampled."""
        return SAMPLED if len(self.cosines) else None

    def init(self) -> SmoothState:
        """At zero."""
        n_blocks, _, n_functions = self.blocks.members.shape
        size = 0 if self.weights_change else len(self.cosines) + n_functions
        return {
            "coefficients": jnp.zeros((n_blocks, n_functions), jnp.float32),
            **self._first_sds(self.n_held is not None),
            "gram": jnp.zeros((n_blocks, size, size), jnp.float32),
        }

    def _first_sds(self, held: Bool[Array, ""] | bool) -> SmoothState:
        """Every sd is at the median of its scale, unless the term is to be held at zero."""
        scales = jnp.asarray(self.medians)
        if self.n_held is not None:  # the prior is sparse, and the scales are slow to fall
            n_lines = (self.blocks.members.any(2) & ~self.blocks.is_bend).sum(dtype=jnp.float32)
            scales = jnp.where(
                held, HELD_SD, scales * FEW_COLUMNS / jnp.maximum(n_lines, FEW_COLUMNS)
            )
        return {"sds": jnp.where(self.blocks.is_bend, scales[1], scales[0]), "scales": scales}

    def value(self, state: SmoothState) -> Float[Array, "#block cell"]:
        """The sum over the columns."""
        return self._values(0, state["coefficients"])

    def _values(
        self, first: Int[Array, ""] | int, coefficients: Float[Array, "some function"]
    ) -> Float[Array, "#block cell"]:
        """The sum over some blocks, from the `first` on."""
        shape = self.blocks.tables.codes.shape[2:]
        if twin := self.engine.twin("smooth_values"):
            return twin([self.strips.shape, self._arrays, first, coefficients], [], [shape])[0]

        def add(total: Array, block: tuple[Tables, Vector]) -> tuple[Array, None]:
            return total + self.engine.table_values(*block), None

        tables = jax.tree.map(
            lambda array: lax.dynamic_slice_in_dim(array, first, len(coefficients)),
            self.blocks.tables,
        )
        return lax.scan(add, jnp.zeros(shape, jnp.float32), (tables, coefficients))[0]

    @property
    def _arrays(self) -> list[Any]:
        """As a twin takes them."""
        return [self.strips.with_functions(self.cosines), self.blocks]

    def update(
        self, streams: Streams, state: SmoothState, given: Conditional
    ) -> tuple[SmoothState, Values, Report]:
        """Without the baseline."""
        none = jnp.zeros(0, jnp.float32)
        state, _, residual = self._visit_blocks(next(streams), state, none, none, given)
        return state, residual, {}

    def update_together(
        self,
        streams: Streams,
        state: SmoothState,
        sampler: CurveSampler,
        theirs: CurveState,
        given: Conditional,
    ) -> tuple[SmoothState, CurveState, Values]:
        """With the baseline's first coefficients."""
        first = slice(len(self.cosines))
        curve, precision = theirs["coefficients"], sampler.precisions(theirs)
        state, new, residual = self._visit_blocks(
            next(streams), state, curve[first], precision[first], given
        )
        return state, theirs | {"coefficients": curve.at[first].set(new)}, residual

    def warm_start(
        self, stream: Stream, state: SmoothState, given: Conditional
    ) -> tuple[SmoothState, Values]:
        """One update, so that the trees are not grown to fit what a line can."""
        held = jnp.full(len(self.cosines), 1e20, jnp.float32)
        first_sweep = stream.branch(0)._replace(sweep=jnp.int32(0))
        state, _, residual = self._visit_blocks(first_sweep, state, 0 * held, held, given)
        return state, residual

    def _visit_blocks(
        self,
        stream: Stream,
        state: SmoothState,
        curve: Shared,
        of_curve: Shared,
        given: Conditional,
    ) -> tuple[SmoothState, Shared, Values]:
        """`curve` has the baseline's shared coefficients, and `of_curve` their prior precisions."""
        n_blocks, every = len(state["sds"]), REWEIGHED_EVERY if self.weights_change else 1
        n_visits = min(n_blocks, MOST_VISITS)
        if twin := self.engine.twin("smooth_blocks", given):
            fixed = optional(state["gram"]), state["scales"], of_curve
            curve, coefficients, sds, residual = twin(
                [stream, every, n_visits, given, self._arrays, fixed],
                [curve, state["coefficients"], state["sds"], given.residual],
            )
            return state | {"coefficients": coefficients, "sds": sds}, curve, residual
        first = lax.rem(stream.sweep // every, jnp.int32(n_blocks)) * n_visits

        def visit(turn: Array, carry: tuple[Array, Array, Shared, Values]) -> tuple[Any, ...]:
            coefficients, sds, curve, residual = carry
            number = lax.rem(first + turn, jnp.int32(n_blocks)) if n_blocks > 1 else 0
            block = jax.tree.map(lambda array: jnp.asarray(array)[number], self.blocks)
            gram = state["gram"][number]
            new, new_sds, residual = self._draw_block(
                stream.branch(turn),
                block,
                self._gram(block.tables, given.weight) if self.weights_change else gram,
                jnp.concatenate([curve, coefficients[number]]),
                (of_curve, sds[number], state["scales"]),
                given._replace(residual=residual),
            )
            coefficients = coefficients.at[number].set(new[len(curve) :])
            return coefficients, sds.at[number].set(new_sds), new[: len(curve)], residual

        def visit_all(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            if n_visits == 1:
                return visit(jnp.int32(0), carry)
            return lax.fori_loop(jnp.int32(0), jnp.int32(n_visits), visit, carry)

        carry = state["coefficients"], state["sds"], curve, given.residual
        carry = stream.now_and_then(every, visit_all, carry)
        return state | {"coefficients": carry[0], "sds": carry[1]}, carry[2], carry[3]

    def _draw_block(
        self,
        stream: Stream,
        block: Block,
        gram: Square,
        old: Vector,
        prior: tuple[Shared, Float[Array, " part"], Float[Array, "2"]],
        given: Conditional,
    ) -> tuple[Vector, Float[Array, " part"], Values]:
        """Draw the coefficients, and then rescale each part along with its sd."""
        (of_curve, sds, scales), size, n_parts = prior, len(old), len(block.members)
        members = jnp.pad(block.members, ((0, 0), (len(of_curve), 0)))
        uniforms = stream.uniform((2, size + 2 * n_parts + 2))
        normals, tests, fresh = (
            to_normal(uniforms),
            uniforms[:, -1],
            jnp.ones(2, jnp.float32),
        )
        if given.correction is not None:  # where the quadratic is poor, only a short step stands
            fresh = jnp.minimum(2 * uniforms[:, -2], 1) ** 2
        gram, sums = (
            gram / given.sigma**2,
            self._sums(block.tables, given.residual) / given.sigma**2,
        )

        precision = _precision(block, of_curve, sds)
        step = self._step(gram, precision, sums - precision * old, normals[:, :size], fresh[0])
        step = jnp.where(members.any(0) | (jnp.arange(size) < len(of_curve)), step, 0)
        step *= given.allows(self._change(block.tables, step), tests[0])
        between = given.residual - given.weight * self._change(block.tables, step)

        # A half-Cauchy is a half-normal whose variance is inverse gamma, which is drawn first.
        scale = jnp.where(block.is_bend, scales[1], scales[0])
        precision = -2 * jnp.log(uniforms[0, size + n_parts : -2]) * sds**2 / (scale**2 + sds**2)
        parts = jnp.where(members, (old + step)[None], 0)
        growth = self._step(
            contract("gk,hk->gh", contract("gi,ik->gk", parts, gram), parts),
            precision,
            contract("gk,k->g", parts, sums - times(gram, step)) - precision,
            normals[:, size : size + n_parts],
            fresh[1],
        )
        growth = jnp.where(members.any(1), growth, 0)
        further, new_sds = (growth[:, None] * parts).sum(0), jnp.abs(1 + growth) * sds
        stands = (new_sds < horseshoe.WIDEST).all() & given._replace(residual=between).allows(
            self._change(block.tables, further), tests[1]
        )
        step += stands * further
        sds = jnp.where(stands, jnp.maximum(new_sds, horseshoe.NARROWEST), sds)
        return old + step, sds, given.residual - given.weight * self._change(block.tables, step)

    def _step(
        self,
        of_data: Square,
        of_prior: Vector,
        gradient: Vector,
        normals: Float[Array, "2 coefficient"],
        fresh: Float[Array, ""],
    ) -> Vector:
        """A reversible step for a Gaussian, which is an independent draw if `fresh` is 1.

        Collinear columns leave directions that float32 cannot resolve. So we first draw a noisy
        copy of the current point, and then condition on it. That damps them, and is still exact.
        """
        damping = DAMPING * (jnp.diagonal(of_data) + of_prior)
        return self.engine.gaussian_step(
            of_data + jnp.diag(of_prior + damping),
            fresh * (gradient + jnp.sqrt(damping) * normals[0]),
            jnp.sqrt(fresh * (2 - fresh)) * normals[1],
        )

    def _sums(self, tables: Tables, values: Values) -> Vector:
        """The sum over all cells of the values times each cosine, and times each function."""
        of_cosines = contract("rs,s->r", self.cosines, self.strips.sum(values))
        own = self.engine.table_sums(tables, by_profile(tables.codes, values))
        return self.strips.across_shards(jnp.concatenate([of_cosines, own]))

    def _change(self, tables: Tables, step: Vector) -> Values:
        n_shared = len(self.cosines)
        of_curve = self.strips.spread(contract("r,rs->s", step[:n_shared], self.cosines))
        return of_curve + self.engine.table_values(tables, step[n_shared:])

    def _gram(self, tables: Tables, weight: Values) -> Square:
        own = self.strips.across_shards(
            self.engine.table_gram(tables, by_profile(tables.codes, weight))
        )
        if not (n_shared := len(self.cosines)):
            return own
        top = lax.map(
            lambda row: self._sums(tables, weight * self.strips.spread(row)), self.cosines
        )
        return jnp.concatenate([top, jnp.concatenate([top[:, n_shared:].T, own], 1)])

    def interweave(
        self, streams: Streams, state: SmoothState, given: Conditional, value: Values
    ) -> tuple[SmoothState, Values]:
        """Draw the sds and their scales, given the coefficients."""
        stream, parts = next(streams), (self.blocks.members, self.blocks.is_bend)
        old, fixed = (state["sds"], state["scales"]), (self.medians, state["coefficients"])
        if twin := self.engine.twin("smooth_sds"):
            sds, scales = twin([stream, parts, fixed], old)
        else:
            sds, scales = horseshoe.given_coefficients(stream, *old, *fixed, *parts)
        drawn = {"sds": sds, "scales": scales}
        if self.n_held is not None:
            n_left = self.n_held - stream.sweep
            drawn = choose(n_left > 0, self._first_sds(n_left > 1), drawn)
        return state | drawn, value

    def gives_way_to(self, samplers: dict[str, Any]) -> str | None:
        """The main forest, unless that would take a Gram matrix of its own."""
        rescales = MAIN in samplers and samplers[MAIN].has_two_scales
        return MAIN if rescales and not self.weights_change else None

    def give_way(
        self,
        streams: Streams,
        name: str,
        samplers: dict[str, Any],
        states: dict[str, Any],
        values: dict[str, Values],
        given: Conditional,
    ) -> tuple[dict[str, Any], dict[str, Values]]:
        """As `slack` describes, with one block at a time."""
        stream, state, forest = next(streams), states[name], samplers[MAIN]
        n_shared, n_blocks = len(self.cosines), len(state["sds"])
        turn = stream.sweep // forest.cells.rescales_every
        number = lax.rem(turn, jnp.int32(n_blocks)) if n_blocks > 1 else 0
        curve = of_curve = jnp.zeros(0, jnp.float32)
        if n_shared:
            curve = states[SAMPLED]["coefficients"][:n_shared]
            of_curve = samplers[SAMPLED].precisions(states[SAMPLED])[:n_shared]
        old = jnp.concatenate([curve, state["coefficients"][number]])

        def take_up(parts: forests.Parts) -> tuple[forests.Parts, Quadratic, Array]:
            if twin := self.engine.twin("smooth_slack"):
                read = [number, given._replace(correction=None), self._arrays]
                read += [state["gram"], state["sds"], of_curve, old]
                left, *prior, fits = twin(read, [parts], [(2,), (2, 2), (2, len(old))])
                return left, Quadratic(*prior), fits
            block = jax.tree.map(lambda array: jnp.asarray(array)[number], self.blocks)
            tables, precision = block.tables, _precision(block, of_curve, state["sds"][number])
            gram, none = state["gram"][number] / given.sigma**2, jnp.zeros((2, len(old)), "f4")

            def regress(part: Values) -> tuple[Vector, Values]:
                sums = self._sums(tables, given.weight * part) / given.sigma**2
                fit = self._step(gram, precision, sums, none, jnp.float32(1))
                return fit, self._change(tables, fit)

            return slack.take_up(regress, old, precision, forest.cells.unrolls, parts)

        def follow(ratios: forests.Ratios, fits: Array) -> tuple[Vector, Values]:
            step = contract("p,pk->k", 1 - ratios, fits)
            own = self._values(number, step[None, n_shared:])
            return old + step, values[name] + jnp.where(given.weight > 0, own, 0)

        helper = forests.Helper(take_up, follow, (old, values[name]))
        theirs, value, (new, own) = forest.rescale_both(
            stream, states[MAIN], given, values[MAIN], helper
        )
        states = states | {
            MAIN: theirs,
            name: state | {"coefficients": state["coefficients"].at[number].set(new[n_shared:])},
        }
        values = values | {MAIN: value, name: own}
        if n_shared:
            whole = states[SAMPLED]["coefficients"].at[:n_shared].set(new[:n_shared])
            states[SAMPLED] = states[SAMPLED] | {"coefficients": whole}
            values[SAMPLED] = jnp.where(
                given.weight > 0, samplers[SAMPLED].value(states[SAMPLED]), 0
            )
        return states, values

    def reweigh(self, state: SmoothState, weight: Values) -> SmoothState:
        """The Gram matrices, unless each update makes its own."""
        if self.weights_change:
            return state
        if twin := self.engine.twin("smooth_grams"):
            return state | {"gram": twin([weight, self._arrays], [], [state["gram"].shape])[0]}
        return state | {"gram": lax.map(lambda each: self._gram(each, weight), self.blocks.tables)}

    def record(self, state: SmoothState) -> Any:
        """The coefficients, with their padding."""
        return {"coefficients": state["coefficients"]}


def _precision(block: Block, of_curve: Shared, sds: Float[Array, " part"]) -> Vector:
    """Of the prior, for the shared coefficients and then the block's. Padding has 1."""
    variances = jnp.where(block.members, sds[:, None] ** 2, 0).sum(0)
    return jnp.concatenate([of_curve, 1 / jnp.where(variances > 0, variances, 1)])
