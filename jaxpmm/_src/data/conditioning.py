"""The user's own conditioning values, for variable-parameter HMMs."""

import math
import os
from collections.abc import Iterable

import numpy as np

from jaxpmm._src.data import archives
from jaxpmm._src.data.problems import listing
from jaxpmm._src.data.transcripts import read_transcripts
from jaxpmm._src.errors import InputError


def read_conditioning(path: str | os.PathLike[str], ids: Iterable[str]) -> dict[str, np.ndarray]:
    """Reads `id value` lines, `id value value ...` lines that span the utterance, or an `.ark` of [T, d] matrices."""
    values = {}
    if os.fspath(path).endswith(".ark"):
        values = {key: matrix for key, _, matrix in archives.read_ark(path)}
    else:
        for key, fields in read_transcripts(path).items():
            try:
                values[key] = np.array([float(field) for field in fields] or [math.nan], np.float32)
            except ValueError as error:
                raise InputError(f"{key}: {error}", path) from None
    if bad := [key for key, value in values.items() if not value.size or not np.isfinite(value).all()]:
        raise InputError(f"these utterances have no value, or one that is not finite: {listing(bad)}", path)
    if missing := [key for key in ids if key not in values]:
        raise InputError(f"has no conditioning value for {listing(missing)}", path)
    return values
