"""Versioned, checksummed files of nested records and arrays, written whole or not at all.

A file is safetensors. Its metadata holds the structure as JSON, in which a record is named by an
entry in a fixed table of types. So loading never runs code from the file.
"""

import contextlib
import dataclasses
import hashlib
import json
import os
import pathlib
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import safetensors.numpy

from jaxpmm._src.errors import InputError, naming

_Parts = tuple[dict[str, str], dict[str, np.ndarray], str]  # A file's metadata, its arrays, and their checksum.
_COMING: dict[pathlib.Path, Future[_Parts]] = {}


@contextlib.contextmanager
def replacing(path: pathlib.Path) -> Iterator[pathlib.Path]:
    """Yields a temporary path, which takes the place of `path` if the block ends well."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with naming(path):
            yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: pathlib.Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_bytes(data)


def _checksum(structure: str, arrays: Mapping[str, np.ndarray]) -> str:
    total = zlib.crc32(structure.encode())
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].reshape(-1).view(np.uint8).data, total)
    return str(total)


def _read(path: pathlib.Path) -> _Parts:
    with naming(path), safetensors.safe_open(path, "numpy") as file:
        metadata, arrays = file.metadata(), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    return metadata, arrays, _checksum(metadata["structure"], arrays)


@contextlib.contextmanager
def reading_ahead(paths: Iterable[pathlib.Path]) -> Iterator[None]:
    """Reads files in another thread, for the first `Format.load` of each within the block."""
    with ThreadPoolExecutor(1) as reader:
        _COMING.update({path: reader.submit(_read, path) for path in paths})
        try:
            yield
        finally:
            _COMING.clear()


def _plain(values: Iterable[Any]) -> bool:
    """Whether they are all strings, like the words of a vocabulary, which need no walk."""
    return set(map(type, values)) <= {str}


def _at_default(record: Any, name: str) -> bool:
    missing = dataclasses.MISSING
    if dataclasses.is_dataclass(record):
        field = record.__dataclass_fields__[name]
        default = field.default if field.default_factory is missing else field.default_factory()
    else:
        default = record._field_defaults.get(name, missing)
    value = getattr(record, name)
    return type(value) is type(default) and not hasattr(value, "shape") and value == default


@dataclasses.dataclass(frozen=True)
class Format:
    """A way to store objects.

    Attributes:
      version: Files of a later version are refused.
      records: The dataclasses and named tuples that may be stored, by their lasting names. A field
        added later needs a default, which older files then get.
      migrations: For each earlier version, the functions that make today's values from the fields of its records, by
        name. The one for None gets each dictionary.
      others: For any other type, by name: its class, and functions to and from storable data.
    """

    version: int
    records: Mapping[Any, Callable[..., Any]]
    others: Mapping[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]]
    migrations: Mapping[int, Mapping[Any, Callable[..., Any]]] = dataclasses.field(default_factory=dict)

    def _flatten(self, root: Any, to_name: bool = False) -> tuple[str, dict[str, np.ndarray]]:
        names, arrays = {kind: name for name, kind in self.records.items()}, dict[str, np.ndarray]()
        others = tuple(kind for kind, _, _ in self.others.values())

        def encode(value: Any) -> Any:
            if value is None or isinstance(value, bool | int | float | str):
                return value
            if isinstance(value, np.generic):
                return value.item()
            if type(value) in names or (to_name and dataclasses.is_dataclass(value) and not isinstance(value, others)):
                fields = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
                kept = [name for name in fields if not (to_name and _at_default(value, name))]
                return {"record": names.get(type(value)), "fields": {n: encode(getattr(value, n)) for n in kept}}
            if isinstance(value, list | tuple):
                items = list(value) if _plain(value) else [encode(item) for item in value]
                return items if isinstance(value, list) else {"tuple": items}
            if isinstance(value, Mapping):
                return {"dict": {key: encode(item) for key, item in value.items()}}
            for name, (kind, to_data, _) in self.others.items():
                if isinstance(value, kind):
                    return {"other": name, "data": encode(to_data(value))}
            if not hasattr(value, "shape"):
                raise TypeError(f"cannot store a {type(value).__name__}")
            array, key = np.asarray(value, order="C"), str(len(arrays))
            arrays[key] = array.view(np.uint8) if array.dtype.names else array
            return {"array": key, "dtype": array.dtype.descr if array.dtype.names else None}

        return json.dumps(encode(root)), arrays

    def _restore(self, node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
        if isinstance(node, list):
            return node if _plain(node) else [self._restore(item, arrays) for item in node]
        if not isinstance(node, dict):
            return node
        if "array" in node:
            array = arrays[node["array"]]
            return array.view([tuple(field) for field in node["dtype"]]) if node["dtype"] else array
        if "tuple" in node:
            return tuple(self._restore(node["tuple"], arrays))
        if "other" in node:
            return self.others[node["other"]][2](self._restore(node["data"], arrays))
        fields = {
            key: self._restore(item, arrays) for key, item in node["fields" if "record" in node else "dict"].items()
        }
        return (self.records[node["record"]] if "record" in node else self.records.get(None, dict))(**fields)

    def digest(self, *values: Any) -> str:
        """A short name for the contents of `values`, which may hold any dataclass.

        Fields at their defaults are left out, so that names outlast the release that adds a field.
        """
        structure, arrays = self._flatten(values, to_name=True)
        hashed = hashlib.sha256(structure.encode())
        for array in arrays.values():
            hashed.update(str(array.shape).encode())
            hashed.update(array.reshape(-1).view(np.uint8).data)
        return hashed.hexdigest()[:16]

    def dumps(self, value: Any) -> bytes:
        structure, arrays = self._flatten(value)
        metadata = {"jaxpmm": str(self.version), "structure": structure, "crc32": _checksum(structure, arrays)}
        return safetensors.numpy.save(arrays, metadata)

    def pack(self, value: Any) -> bytes:
        """For sending to another process, with no version and no checksum."""
        structure, arrays = self._flatten(value)
        return safetensors.numpy.save(arrays | {"structure": np.frombuffer(structure.encode(), np.uint8)})

    def unpack(self, data: bytes) -> Any:
        arrays = safetensors.numpy.load(data)
        return self._restore(json.loads(arrays["structure"].tobytes()), arrays)

    def _value(self, read: Callable[[], _Parts]) -> Any:
        try:
            metadata, arrays, checksum = read()
            if int(metadata["jaxpmm"]) > self.version:
                raise InputError(
                    f"has format {metadata['jaxpmm']}, but this jaxpmm reads up to {self.version}; upgrade jaxpmm"
                )
            if checksum != metadata["crc32"]:
                raise ValueError("its checksum does not match")
            records = {**self.records, **self.migrations.get(int(metadata["jaxpmm"]), {})}
            return dataclasses.replace(self, records=records)._restore(json.loads(metadata["structure"]), arrays)
        except InputError:
            raise
        except (safetensors.SafetensorError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"is damaged, or is not a jaxpmm file ({error})") from error

    def save(self, path: pathlib.Path, value: Any) -> None:
        write_bytes(path, self.dumps(value))

    def load(self, path: pathlib.Path) -> Any:
        if not path.is_file():
            raise InputError("no such file", path)
        try:
            return self._value(coming.result if (coming := _COMING.pop(path, None)) else lambda: _read(path))
        except InputError as error:
            raise InputError(error.cause, path) from error
