"""All that the package requires, directly or not, has a licence that lets an MIT package depend on it."""

import configparser
import importlib.metadata
import pathlib
import re

from packaging.requirements import Requirement

# LGPL covers libraries that are imported unchanged. The second form is the opening of a licence's whole text.
FREE = re.compile(
    r"\b(MIT|BSD|Apache|PSF|Python Software Foundation|ISC|MPL|Mozilla Public|LGPL|Lesser General|Unlicense)"
    r"|Redistribution and use in source|Permission is hereby granted, free of charge"
)
RESTRICTED = re.compile(
    r"evaluation|non-?commercial|proprietary|(?<!L)GPL\b(?<!Lesser GPL)|GNU General|Affero", re.IGNORECASE
)


def is_free(licence):
    return bool(FREE.search(licence)) and not RESTRICTED.search(licence)


def licence_of(distribution):
    about = distribution.metadata
    classifiers = " ".join(line for line in about.get_all("Classifier", []) if line.startswith("License"))
    files = [file for file in distribution.files if re.match("LICEN[CS]E|COPYING", file.name)]
    opening = files[0].read_text()[:400] if files else ""
    return f"{about.get('License-Expression') or classifiers or about.get('License', '')[:400]} {opening}"


def test_every_requirement_is_free():
    (setup := configparser.ConfigParser()).read(pathlib.Path(__file__).parents[1] / "setup.cfg")
    pending, licences = setup["options"]["install_requires"].split(), {}
    while pending:
        needed = Requirement(pending.pop())
        if needed.name not in licences and (not needed.marker or needed.marker.evaluate({"extra": ""})):
            distribution = importlib.metadata.distribution(needed.name)
            licences[needed.name] = licence_of(distribution)
            pending += distribution.requires or []
    assert "llvmlite" in licences and not {name: text for name, text in licences.items() if not is_free(text)}


def test_the_check_refuses_what_it_should():
    assert not any(map(is_free, ["", "GPL-3.0-only", "MIT. SOFTWARE LICENSE AGREEMENT FOR EVALUATION"]))
