"""Keeps Numba's cache true. Numba watches only a kernel's own file, though it compiles in what that imports."""

import contextlib
import pathlib
import sys

from jaxpmm._src import sources


def refresh() -> None:
    """Deletes the compiled kernels of each loaded module that are older than a file that it imports."""
    for name, module in list(sys.modules.items()):
        members = vars(module).values() if name.startswith("jaxpmm._src.") else ()
        kernels = (own for own in members if hasattr(type(own), "recompile") and own.__module__ == name)
        if folder := next((own.stats.cache_path for own in kernels if own.stats.cache_path), None):
            edited = max(sources.path_of(own).stat().st_mtime for own in sources.imported_by(name))
            for index in pathlib.Path(folder).glob(f"{name.rpartition('.')[2]}.*.nbi"):
                with contextlib.suppress(OSError):  # On a read-only disk nothing is edited either.
                    if index.stat().st_mtime < edited:
                        index.unlink()
