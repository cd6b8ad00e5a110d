"""A forest's coefficients on an accelerator, in float32 and in batches of rows."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from tsbart_jax._data.roles import Design
from tsbart_jax._posterior.regions import DRAWS_AT_ONCE, RegionSum
from tsbart_jax._posterior.surface import Coefficients, Varying

BATCH = 512  # rows; every batch has this shape, so that it compiles once


@dataclass(frozen=True)
class DeviceSum(Varying):
    """The host's regions, padded to one size and stacked."""

    host: RegionSum
    arrays: tuple[Any, ...]
    draws: np.ndarray  # the true ones among the padded

    @staticmethod
    def of(host: RegionSum, device: Any) -> "DeviceSum":
        """Put them on the device."""

        def stacked(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
            shape = np.max([array.shape for array in arrays], axis=0)
            return np.array(
                [np.pad(array, [(0, n) for n in shape - array.shape]) for array in arrays], dtype
            )

        parts = host.regions
        arrays = (
            stacked([regions.rules for regions in parts], np.int32),
            stacked([regions.conditions for regions in parts], np.int32),
            stacked([regions.dense(DRAWS_AT_ONCE) for regions in parts], np.float32),
        )
        draws = np.flatnonzero([np.arange(DRAWS_AT_ONCE) < regions.n_draws for regions in parts])
        return DeviceSum(host.basis, host.rank, host, jax.device_put(arrays, device), draws)

    @property
    def n_bytes(self) -> int:
        """About what the device needs for a batch."""
        steps = self.arrays[2]
        return int(1.1 * steps.nbytes + 3 * BATCH * steps.nbytes / steps.shape[1])

    def fill(self, design: Design, out: Coefficients) -> None:
        """The last batch is padded."""
        for start in range(0, design.n_rows, BATCH):
            codes = design.codes[:, start : start + BATCH].astype(np.int32)
            values = evaluate(np.pad(codes, ((0, 0), (0, BATCH - codes.shape[1]))), *self.arrays)
            out[start : start + BATCH] = np.asarray(values)[: codes.shape[1], :, self.draws]

    def mean(self, design: Design, n_draws: int) -> Float[np.ndarray, "row rank"]:
        """Summed over the draws first, which leaves little to do."""
        return self.host.mean(design, n_draws)

    def split(self, column: int) -> tuple[Varying, Varying]:
        """On the host."""
        return self.host.split(column)


@jax.jit
def evaluate(
    codes: Int[Array, "column row"], rules: Array, conditions: Array, steps: Array
) -> Float[Array, "row rank draw"]:
    def of_part(part: tuple[Array, Array, Array]) -> Array:
        rules, conditions, steps = part
        values = codes[rules[:, 0]]
        inside = (rules[:, 1:2] <= values) & (values <= rules[:, 2:])
        sides = jnp.stack([~inside, inside], 1).reshape(-1, codes.shape[1])
        member = jnp.concatenate([jnp.ones_like(sides[:1]), sides])[conditions].all(1)
        return jnp.einsum(
            "gn,grd->nrd", member.astype(jnp.float32), steps, precision=lax.Precision.HIGHEST
        )

    values = lax.map(of_part, (rules, conditions, steps))
    return values.transpose(1, 2, 0, 3).reshape(*values.shape[1:3], -1)
