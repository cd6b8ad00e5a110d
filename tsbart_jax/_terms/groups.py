"""Random effects: one smooth curve for each group. In survival, a frailty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, UInt

from tsbart_jax._data.groups import Groups
from tsbart_jax._data.layout import round_up
from tsbart_jax._data.schema import Design
from tsbart_jax._mcmc.cells import Cells
from tsbart_jax._mcmc.terms.groups import GroupSampler
from tsbart_jax._model.basis import Basis
from tsbart_jax._model.draws import Arrays
from tsbart_jax._model.prior import draw_scales
from tsbart_jax._posterior.groups import GroupCurves
from tsbart_jax._posterior.surface import Common, Varying
from tsbart_jax._running.chunk import CAPACITY
from tsbart_jax._running.job import Site
from tsbart_jax._stored import stored
from tsbart_jax._terms.base import Term, joined

STACK = 16  # the groups are padded to a multiple of this
GROUP_BYTES = 2**29  # of the groups' kept curves


@stored("group term", "basis present every codes constant multipliers")
@dataclass(frozen=True)
class GroupTerm(Term):
    """Each group's departure from the mean is kept for one draw in `every`."""

    basis: Basis
    present: Bool[np.ndarray, " group"]
    every: int
    codes: UInt[np.ndarray, "column group"]  # of one of each group's rows
    constant: Bool[np.ndarray, " column"]  # within every group
    multipliers: dict[str, Float[np.ndarray, " group"]]  # of each forest that it trades with

    @staticmethod
    def of(
        basis: Basis,
        groups: Groups,
        design: Design,
        multipliers: dict[str, np.ndarray],
        n_kept: int,
    ) -> "GroupTerm":
        """It trades with the forests whose `multipliers`, by row, no group varies in."""
        group, n_groups = design.marks["group"], len(groups.labels)
        number = np.arange(STACK * round_up(-(-(n_groups + 1) // STACK)))
        example = np.zeros_like(number)
        example[group] = np.arange(len(group))

        def constant(by_row: np.ndarray) -> bool:
            return bool((by_row == by_row[example][group]).all())

        return GroupTerm(
            basis=basis,
            present=(number > 0) & (number <= n_groups),
            every=int(-(-4 * len(number) * basis.rank * n_kept // GROUP_BYTES)),
            codes=design.codes[:, example],
            constant=np.array(list(map(constant, design.codes))),
            multipliers={
                name: by_row[example] for name, by_row in multipliers.items() if constant(by_row)
            },
        )

    def sampler(self, site: Site) -> GroupSampler:
        """Coefficients that no knot sees are simply drawn with the rest."""
        rows = np.eye(self.basis.n_sampled + 1, dtype=np.float32)[..., None]
        return GroupSampler(
            cells=site.cells(self.basis(site.knots)),
            group=site.shard.marks["group"],
            present=self.present.astype(np.float32),
            level_share=np.float32(self.basis.level_share),
            panel=Cells(self.codes[:, None], rows, STACK, site.hardware),
            constant=self.constant,
            multipliers={
                name: np.float32(multiplier * self.present)
                for name, multiplier in self.multipliers.items()
            },
        )

    def keep(self, records: Any, first: int, seed: list[int]) -> Arrays:
        """The mean and the scales of every draw."""
        kept = slice(-first % self.every, None, self.every)
        departures = (records["curves"][kept] - records["mean"][kept, None]) * self.present[:, None]
        return {"departures": departures, "mean": records["mean"], "scale": records["scale"]}

    def first(self, arrays: Arrays, n_draws: int) -> Arrays:
        """There are fewer departures than draws."""
        n_kept = -(-n_draws // self.every)
        return super().first(arrays, n_draws) | {"departures": arrays["departures"][:n_kept]}

    def predictor(self, chains: list[Arrays], n_draws: int) -> list[Common | Varying]:
        """The mean, and the departures from it."""
        departures = GroupCurves(
            lambda position: np.pad(self.basis(position), ((0, 0), (0, 1))),
            self.basis.rank + 1,
            [chain["departures"] for chain in chains],
            np.arange(n_draws) // self.every,
            joined(chains, "scale"),
        )
        return [Common(self.basis, joined(chains, "mean")), departures]

    def from_prior(self, rng: np.random.Generator, n_draws: int) -> Arrays:
        """About a mean of their own."""
        scale = draw_scales(rng, n_draws)
        spread = scale[:, np.arange(self.basis.rank).clip(0, 1)]
        mean = spread * rng.standard_normal(spread.shape)
        curves = mean[:, None] + spread[:, None] * rng.standard_normal(
            (n_draws, len(self.present), self.basis.rank)
        )
        return self.keep({"curves": curves, "mean": mean, "scale": scale}, 0, [])

    def lane_needs(self, site: Site) -> dict[str, float]:
        """A chunk's draws, and the Gram matrices."""
        n_values = len(self.present) * self.basis.rank * (2 * CAPACITY + 5 * self.basis.rank)
        return {"kappa, or the number of groups": 4.0 * n_values}

    def draw_needs(self, n_draws: int) -> dict[str, float]:
        """The departures."""
        n_values = len(self.present) * self.basis.rank * n_draws / self.every
        return {"n_draws, or the number of groups": 5.0 * n_values}
