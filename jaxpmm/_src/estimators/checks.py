"""Checks on the arrays and options that a user passes in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.precision import registry

FamilyLike = str | Mapping[str, Any] | Family


def numbers(values: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """`values` as a finite array of floats."""
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "fc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real, not complex")
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: NaN or infinity at {np.argwhere(~np.isfinite(array))[0].tolist()}")
    return array


def frames(values: Any, dimension: int | None = None, name: str = "frames") -> np.ndarray:
    """`values` as finite frames [T, d], of which there is at least one."""
    array = numbers(values, name)
    if array.ndim != 2 or not array.size or dimension not in (None, array.shape[1]):
        hint = "; for one dimension, pass x[:, None]" if array.ndim == 1 and array.size else ""
        raise InputError(f"{name} must have shape [T, {dimension or 'd'}] and not be empty, not {array.shape}{hint}")
    return array


def sequences(values: Any, dimension: int | None = None) -> tuple[list[np.ndarray], bool]:
    """Sequences [T_i, d], and whether `values` was a single one."""
    if getattr(values, "ndim", 3) < 3 and getattr(values, "dtype", None) != np.dtype(object):
        return [frames(values, dimension, "the sequence")], True
    checked: list[np.ndarray] = []
    for index, sequence in enumerate(values):
        checked.append(frames(sequence, checked[0].shape[1] if checked else dimension, f"sequence {index}"))
    if not checked:
        raise InputError("there are no sequences")
    return checked, False


def probabilities(values: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """`values` as distributions along the last axis."""
    array = numbers(values, name, shape).astype(np.float64)
    if (array < 0).any() or not np.allclose(array.sum(-1), 1, atol=1e-4):
        raise InputError(f"{name} must not be negative, and must sum to one along the last axis")
    return array / array.sum(-1, keepdims=True)


def count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def agrees(value: int | None, found: int, name: str) -> None:
    if value not in (None, found):
        raise InputError(f"{value} {name} were asked for, but init has {found}")


def family(value: FamilyLike) -> Family:
    if isinstance(value, Family):
        return value
    if not isinstance(value, str | Mapping):
        raise InputError(f"family must be a name, a mapping of a name and options, or a Family, not {value!r}")
    return registry.family_from_spec({"name": value} if isinstance(value, str) else value)
