"""Sums in float32 that stay as exact as float64 ones, since a TPU has no float64 and JAX gives none by default."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array


class Total(NamedTuple):
    """A running sum of pytrees: its `rounded` value, and all that rounding has `lost` (Knuth's two-sum)."""

    rounded: Any
    lost: Any

    @classmethod
    def zeros_like(cls, part: Any) -> "Total":
        return cls(*[jax.tree.map(jnp.zeros_like, part)] * 2)

    def plus(self, part: Any) -> "Total":
        def lost(before: Array, added: Array, after: Array, earlier: Array) -> Array:
            taken = after - before
            return earlier + ((before - (after - taken)) + (added - taken))

        rounded = jax.tree.map(jnp.add, self.rounded, part)
        return Total(rounded, jax.tree.map(lost, self.rounded, part, rounded, self.lost))

    def value(self) -> Any:
        return jax.tree.map(jnp.add, self.rounded, self.lost)


_zeros_like, _plus, _value = jax.jit(Total.zeros_like), jax.jit(Total.plus), jax.jit(Total.value)


def summed(parts: Any) -> Any:
    """The sum of some pytrees on a device, rounded once."""
    first, total = next(parts := iter(parts)), None
    for part in parts:
        total = _plus(total or _plus(_zeros_like(first), first), part)
    return _value(total) if total else first
