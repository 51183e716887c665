"""Reads the tiers of ELAN's annotation files."""

import contextlib
import io
import os
from xml.etree import ElementTree

import pympi

from jaxpmm._src.data.textgrid import Interval
from jaxpmm._src.data.types import PathLike
from jaxpmm._src.errors import InputError


def load(path: PathLike) -> pympi.Eaf:
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if (root := ElementTree.parse(path).getroot()).tag != "ANNOTATION_DOCUMENT":
                raise InputError(f"not an ELAN file: its root is <{root.tag}>", path)
            return pympi.Eaf(os.fspath(path))
    except ElementTree.ParseError as error:
        raise InputError(f"not an ELAN file, or one that is cut short: {error}", path, error.position[0]) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    except (KeyError, AttributeError, TypeError, IndexError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"a damaged ELAN file ({error!r})", path) from None


def intervals(document: pympi.Eaf, tier: str) -> list[Interval]:
    """A tier's labelled annotations that have times, their own or their parent's."""
    try:
        found = [row[:3] for row in document.get_annotation_data_for_tier(tier)]
    except KeyError as error:
        raise InputError(f"the tier {tier!r} names {error}, which the file lacks") from None
    return sorted(
        Interval(a / 1000, b / 1000, tuple(text.split()))
        for a, b, text in found
        if None not in (a, b) and text and text.strip()
    )


def read_elan(path: PathLike) -> list[tuple[str, list[Interval]]]:
    """The name and the intervals of each independent tier. One that has a parent glosses or translates it."""
    document = load(path)
    try:
        return [
            (name, intervals(document, name)) for name, tier in document.tiers.items() if not tier[2].get("PARENT_REF")
        ]
    except InputError as error:
        raise InputError(error.cause, path) from None
