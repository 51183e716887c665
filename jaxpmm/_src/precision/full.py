"""Full precisions."""

import dataclasses
from typing import ClassVar

from jaxpmm._src.precision import registry
from jaxpmm._src.precision.block_diagonal import BlockDiagonal


@registry.register_family("full")
@dataclasses.dataclass(frozen=True)
class Full(BlockDiagonal):
    """One block. The coefficients are the upper triangle of the precision, row by row."""

    blocks: ClassVar[int] = 1  # type: ignore[misc]
