"""All that the package requires, directly or not, has a licence that lets an MIT package depend on it.

So have the libraries that their wheels bundle, but for the GPL video coders in PyAV's, which the manual names.
"""

import configparser
import importlib.metadata
import pathlib
import re

from packaging.requirements import Requirement

# LGPL covers libraries that are imported unchanged. The second form is the opening of a licence's whole text.
FREE = re.compile(
    r"\b(MIT|0?BSD|Apache|PSF|Python Software Foundation|ISC|MPL|Mozilla Public|LGPL|Lesser General|Unlicense)"
    r"|Redistribution and use in source|Permission is hereby granted, free of charge"
)
RESTRICTED = re.compile(
    r"evaluation|non-?commercial|proprietary|(?<!L)GPL\b(?<!Lesser GPL)|GNU General|Affero", re.IGNORECASE
)

# A wheel's metadata says nothing of the shared libraries in it, so each is looked up once and listed here.
FREE_LIBRARIES = re.compile(
    r"gfortran|gcc_s"  # GPL with the runtime exception, which frees the programs that use them
    r"|quadmath|sndfile"  # LGPL
    r"|(scipy_)?openblas|llvmlite"  # BSD
    r"|jax_common"  # Apache
    r"|msvcp"  # Microsoft's redistributable runtime
)
LIBRARY = re.compile(r"lib([^.].*)\.(?:so[.\d]*|dylib)|(?:lib)?(.+)\.dll")
EXCEPTION = "av"  # It stays because phones record .m4a.


def is_free(licence):
    return bool(FREE.search(licence)) and not RESTRICTED.search(licence)


def licence_of(distribution):
    about = distribution.metadata
    classifiers = " ".join(line for line in about.get_all("Classifier", []) if line.startswith("License"))
    files = [file for file in distribution.files if re.match("LICEN[CS]E|COPYING", file.name)]
    opening = files[0].read_text()[:400] if files else ""
    return f"{about.get('License-Expression') or classifiers or about.get('License', '')[:400]} {opening}"


def requirements():
    (setup := configparser.ConfigParser()).read(pathlib.Path(__file__).parents[1] / "setup.cfg")
    pending, found = setup["options"]["install_requires"].split(), {}
    while pending:
        needed = Requirement(pending.pop())
        if needed.name not in found and (not needed.marker or needed.marker.evaluate({"extra": ""})):
            found[needed.name] = importlib.metadata.distribution(needed.name)
            pending += found[needed.name].requires or []
    return found


def unvetted(file_names):
    libraries = (match[1] or match[2] for match in map(LIBRARY.fullmatch, file_names) if match)
    return [library for library in libraries if not FREE_LIBRARIES.match(library)]


def test_every_requirement_is_free():
    licences = {name: licence_of(distribution) for name, distribution in requirements().items()}
    assert "llvmlite" in licences and not {name: text for name, text in licences.items() if not is_free(text)}


def test_only_pyav_bundles_libraries_that_are_not_known_to_be_free():
    bundled = {name: unvetted(file.name for file in own.files) for name, own in requirements().items()}
    excepted = bundled.pop(EXCEPTION)
    assert not {name: libraries for name, libraries in bundled.items() if libraries}
    # Should its wheel ever drop these, take the exception out of the manual too.
    assert not excepted or {"x264", "x265"} <= {library[:4] for library in excepted}


def test_the_check_refuses_what_it_should():
    assert not any(map(is_free, ["", "GPL-3.0-only", "MIT. SOFTWARE LICENSE AGREEMENT FOR EVALUATION"]))
    names = ["libx264-3d1f6fe9.so.165", "libx265.215.dylib", "espeak-ng.dll", "libsndfile_x86_64.so", "library.py"]
    assert unvetted(names) == ["x264-3d1f6fe9", "x265.215", "espeak-ng"]
    assert is_free(licence_of(importlib.metadata.distribution("chardet")))
