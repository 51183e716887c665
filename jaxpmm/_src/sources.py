"""Names jaxpmm's own code by its source: that of some modules, and of all that they import."""

import functools
import hashlib
import pathlib
import re
import secrets
import time

from jaxpmm._src import IMPORTED

Manifest = dict[str, str]  # A hash for each piece of code, by name.

_ROOT = pathlib.Path(__file__).parent
_IMPORT = re.compile(r"from jaxpmm\._src([\w.]*) import (\([^)]*\)|.*)")  # A test holds the package to this form.
_TABLE = "recogniser.formats"  # It imports every stored type, only to give each a name.


def path_of(name: str) -> pathlib.Path:
    return _ROOT.joinpath(*name.split(".")).with_suffix(".py")


@functools.cache
def _read(name: str) -> tuple[str, frozenset[str]]:
    """A module's hash, and the modules that it imports anywhere."""
    source, found = path_of(name).read_text("utf-8"), set[str]()
    for package, members in _IMPORT.findall(source):
        found |= {package, *(f"{package}.{member}" for member in re.findall(r"\w+", members))}
    imports = frozenset(own[1:] for own in found if own and path_of(own[1:]).is_file())
    if IMPORTED < path_of(name).stat().st_mtime <= time.time():
        source = secrets.token_hex()  # Either version may have been imported, so the work is filed under neither.
    return hashlib.sha256(source.encode()).hexdigest()[:16], frozenset({"storage"}) if name == _TABLE else imports


def imported_by(*modules: str) -> Manifest:
    """These modules of jaxpmm and all that they import, by their names within the package."""
    manifest, pending = {}, [module.removeprefix("jaxpmm._src.") for module in modules]
    while pending:
        if (name := pending.pop()) not in manifest:
            manifest[name], imports = _read(name)
            pending += imports
    return dict(sorted(manifest.items()))


def everything() -> Manifest:
    return imported_by(*(".".join(path.relative_to(_ROOT).with_suffix("").parts) for path in _ROOT.rglob("[!_.]*.py")))


def digest(*modules: str) -> str:
    """A short name for `imported_by(*modules)`."""
    return hashlib.sha256(str(imported_by(*modules)).encode()).hexdigest()[:8]


def forget() -> None:
    """Reads the files afresh from now on, as a notebook may have edited and reloaded one."""
    _read.cache_clear()
