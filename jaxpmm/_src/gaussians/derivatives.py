"""Operations whose values are the plain ones, and whose derivatives hold where the plain ones' do not."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array

_T = TypeVar("_T")


def held(values: Array, where: Array) -> Array:
    """The values, as constants `where` it is true. Held on both sides, a calculation leaks no NaN derivative."""
    where = jnp.expand_dims(where, range(jnp.ndim(where), jnp.ndim(values)))
    return jnp.where(where, jax.lax.stop_gradient(values), values)


def root(squares: Array) -> Array:
    """The square root, with a derivative of zero at zero, as a length has midway between its two sides."""
    return held(jnp.sqrt(held(squares, squares <= 0)), squares <= 0)


def differentiated_as(function: Callable[..., _T], other: Callable[..., _T]) -> Callable[..., _T]:
    """`function`, with the derivatives of an `other` that has the same values. Neither may close over an array."""
    joined = jax.custom_jvp(lambda *arguments: function(*arguments))
    joined.defjvp(lambda primals, tangents: jax.jvp(other, primals, tangents))
    return joined


def refused(values: _T, what: str) -> _T:
    """The values, which raise an error if they are differentiated."""

    def refuse(*_: Any) -> Any:
        raise NotImplementedError(f"{what}, so it has no derivative; hold its inputs with jax.lax.stop_gradient")

    same = jax.custom_jvp(lambda values: values)
    same.defjvp(refuse)
    return same(values)


def loop(begin: Array, end: Array, most: int, step: Callable[[Array, _T], _T], start: _T) -> _T:
    """`fori_loop` between traced bounds within 0 to `most`, which reverse mode can differentiate too."""
    traced = jax.make_jaxpr(step)(begin, start)  # So that what `step` closes over becomes an argument.
    structure = jax.tree.structure(start)

    def advance(constants: Any, i: Array, state: _T) -> _T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(traced.jaxpr, constants, i, *jax.tree.leaves(state)))

    def between(constants: Any, begin: Array, end: Array, start: _T) -> _T:
        return jax.lax.fori_loop(begin, end, lambda i, state: advance(constants, i, state), start)

    def over_all(constants: Any, begin: Array, end: Array, start: _T) -> _T:
        def skipping(state: _T, i: Array) -> tuple[_T, None]:
            return jax.lax.cond((begin <= i) & (i < end), advance, lambda *given: given[-1], constants, i, state), None

        return jax.lax.scan(skipping, start, jnp.arange(most, dtype=jnp.result_type(begin)))[0]

    return differentiated_as(between, over_all)(list(traced.consts), begin, end, start)
