"""The smooth term: a function of each column alone, which is the same all along the target."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, PyTree, UInt

from tsbart_jax import _invariants as invariants
from tsbart_jax._components.smooth import horseshoe
from tsbart_jax._components.smooth.basis import ColumnBasis
from tsbart_jax._components.smooth.blocks import Packing
from tsbart_jax._components.smooth.sampler import SmoothSampler, SmoothState
from tsbart_jax._engines.cells import Engine
from tsbart_jax._engines.tables import N_CODES
from tsbart_jax._mcmc.shards import Strips
from tsbart_jax._model.cosines import CosineBasis
from tsbart_jax._model.draws import Arrays
from tsbart_jax._planning.term import Term, joined
from tsbart_jax._posterior.surface import Varying
from tsbart_jax._posterior.table_sum import TableSum
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored

# Terms are visited in the order of their names, and this one should fit a line before the trees do.
SMOOTH = "additive"


@stored("smooth term", "bases medians shared held_share")
@dataclass(frozen=True)
class SmoothTerm(Term):
    """`shared` is the part of the baseline's basis that is drawn with it, and only steers that."""

    bases: list[ColumnBasis]  # one for each row of the codes
    medians: Float[np.ndarray, "2"]  # of the scales of the lines and of the bends
    shared: CosineBasis | None
    held_share: float = 0.0  # of warm-up, for which the term is held at zero

    @property
    def rank(self) -> int:
        """The number of coefficients."""
        return sum(basis.rank for basis in self.bases)

    def sampler(self, site: Site) -> SmoothSampler:
        """With the columns in blocks."""
        cosines = self.shared(site.knots) if self.shared else np.empty((len(site.knots), 0))
        n_held = int(self.held_share * site.n_warmup)
        return SmoothSampler(
            blocks=Packing.of(self.bases).arrays(site.shard.bins),
            strips=site.strips,
            cosines=site.along(cosines),
            medians=self.medians.astype(np.float32),
            engine=site.engine,
            weights_change=bool(site.shard.likelihood and site.shard.likelihood.reweighs),
            n_held=np.int32(n_held) if n_held else None,
        )

    def on_rows(
        self, codes: UInt[np.ndarray, "column row"], moving: np.ndarray, engine: Engine
    ) -> SmoothSampler:
        """A sampler of the same state on these rows, in which only some columns are `moving`."""
        blocks = Packing.of(self.bases).arrays(codes[:, None], moving)
        strips, no_cosines = Strips((1, codes.shape[1]), 1), np.zeros((0, 1), np.float32)
        return SmoothSampler(blocks, strips, no_cosines, self.medians.astype(np.float32), engine)

    def keep(self, records: PyTree, first: int, seed: list[int]) -> Arrays:
        """The coefficients, column after column."""
        return {"coefficients": records["coefficients"][:, Packing.of(self.bases).in_use]}

    def predictor(self, chains: list[Arrays], n_draws: int) -> Varying:
        """As a sum of tables."""
        return TableSum.of([basis.table for basis in self.bases], joined(chains, "coefficients"))

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """Each with sds of its own."""
        sizes = np.array([[basis.n_lines, basis.rank - basis.n_lines] for basis in self.bases])
        sds = horseshoe.draw(rng, n_draws, self.medians, np.nonzero(sizes)[1] > 0)[0]
        sds = np.repeat(sds, sizes[sizes > 0], axis=1)
        return {"coefficients": sds * rng.standard_normal(sds.shape)}

    def check_stored(self) -> None:
        """It has a column, and the prior's scales are positive."""
        invariants.require(self.bases, "the smooth term has no column")
        invariants.shaped((2,), medians=self.medians)
        invariants.positive(medians=self.medians)
        invariants.require(0 <= self.held_share < 1, "the smooth term is held beyond warm-up")

    def check_state(self, state: SmoothState) -> None:
        """The coefficients fill the blocks, and the sds are positive."""
        invariants.shaped(Packing.of(self.bases).in_use.shape, coefficients=state["coefficients"])
        invariants.positive(sds=state["sds"], scales=state["scales"])

    def check_draws(self, kept: Arrays, n_draws: int) -> None:
        """Each draw has a coefficient for each function."""
        invariants.shaped((n_draws, self.rank), coefficients=kept["coefficients"])

    def lane_needs(self, site: Site) -> dict[str, float]:
        """Its own copy of the codes, the tables and the Gram matrices."""
        packing = Packing.of(self.bases)
        of_codes = packing.n_columns * site.shard.bins[0].size
        of_tables = 8.0 * packing.n_functions * (N_CODES + packing.n_functions)
        return {"the number of columns": len(packing.blocks) * (of_codes + of_tables)}

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """In float32, and once more in float64 for predictions."""
        return {"n_draws, n_chains or the number of columns": 12.0 * n_draws * self.rank}
