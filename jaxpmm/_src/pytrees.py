"""Records that JAX can trace, map and differentiate."""

import dataclasses
from typing import Any, NamedTuple, Self, dataclass_transform

import jax
import numpy as np

STATIC = {"static": True}  # The metadata of a field that is part of the structure, and must be hashable.
INDICES = {"indices": True}  # The same for an array of integers, so that only floats are left as leaves.


class _Indices(NamedTuple):
    """An array in a form that can be hashed."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def of(cls, value: Any) -> "_Indices | None":
        """None for indices that are being computed under `jit`. Those are a leaf, until the next `replace`."""
        if isinstance(value, jax.core.Tracer) or not isinstance(value, np.ndarray | jax.Array):
            return None
        value = np.asarray(value, np.int32)
        return cls(value.tobytes(), value.dtype, value.shape)

    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class PyTree:
    """A subclass is a frozen dataclass. Its fields are its children, unless their metadata is STATIC or INDICES."""

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        static, indices = ([own.name for own in fields if own.metadata == kind] for kind in (STATIC, INDICES))
        children = [own.name for own in fields if own.name not in static]

        def flatten(record: Any) -> tuple[list[Any], Any]:
            fixed = (name for name in indices if name not in vars(record).get("_leaves", ()))
            known = {name: own for name in fixed if (own := _Indices.of(getattr(record, name)))}
            values = [None if name in known else getattr(record, name) for name in children]
            return values, (tuple(getattr(record, name) for name in static), tuple(known.items()))

        def with_keys(record: Any) -> tuple[list[Any], Any]:
            values, structure = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, children), values)), structure

        def unflatten(structure: Any, values: Any) -> Any:
            given = dict(zip(children, values)) | dict(zip(static, structure[0]))
            known = {name: own.array() for name, own in structure[1]}
            record = cls(**given | known)
            # `jit` flattens its result again, and crashes if that has another structure. So a leaf stays a leaf.
            vars(record)["_leaves"] = set(indices) - set(known)
            return record

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with these fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
