"""Imports point down the layers only."""

import ast
import pathlib

import jaxpmm

LAYERS = [
    {"errors", "arrays", "pytrees", "backend", "ragged", "threads", "vectors", "devices", "progress", "storage"}
    | {"IMPORTED", "kernel_cache", "sources", "totals", "work_folder", "writer"},
    {"records"},
    {"sound", "texts", "features"},
    {"language", "annotations", "encoders"},
    {"corpora", "synthetic"},
    {"gaussians"},
    {"precision", "hmm"},
    {"discriminative"},
    {"adaptation", "varying", "splines", "cascade", "subspace"},
    {"graphs", "lattices", "scoring"},
    {"decoding"},
    {"aligning"},
    {"recogniser", "estimators"},
    {"caching"},
    {"training"},
    {"steps"},
    {"runtime"},
    {"report"},
    {"cli"},
]
SOURCE = pathlib.Path(jaxpmm.__file__).parent / "_src"


def test_imports_point_down():
    level = {name: i for i, names in enumerate(LAYERS) for name in names}
    upward = []
    for path in SOURCE.glob("**/[!_]*.py"):
        own = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxpmm._src"):
                parts = [f"{node.module}.{alias.name}".split(".")[2] for alias in node.names]
                upward += [f"{path.name} imports {part}" for part in parts if level[part] > level[own]]
    assert not upward


def test_the_package_imports_itself_in_the_one_form_that_the_cache_follows():
    for path in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert not node.level and node.module.startswith("jaxpmm._src") == node.module.startswith("jaxpmm"), (
                    path
                )
            assert not (isinstance(node, ast.Import) and any("jaxpmm" in alias.name for alias in node.names)), path


def test_every_package_is_installed():
    listed = (SOURCE.parents[1] / "setup.cfg").read_text().split()
    assert {f"jaxpmm._src.{path.parent.name}" for path in SOURCE.glob("*/__init__.py")} <= set(listed)
