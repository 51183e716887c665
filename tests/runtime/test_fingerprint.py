"""A change of code, or of a value that the user's code holds, makes the work that depends on it run again."""

import os
import pathlib
import shutil
import subprocess
import sys
import time

import pytest

import jaxpmm
from jaxpmm._src import sources
from jaxpmm._src.caching import fingerprint
from jaxpmm._src.recogniser import files
from jaxpmm._src.runtime import run
from jaxpmm._src.runtime.plan import plan_of
from jaxpmm._src.training import extraction

SYSTEMS = plan_of(jaxpmm.load_config("demo")).systems
STEPS = {name: SYSTEMS[name][1][-1] for name in ["mono", "hlda", "stc", "emllt", "spam", "sat", "mpe", "mmi", "fmpe"]}
PROGRAM = """import dataclasses, functools, jax, numpy as np, optax
LIST, ARRAY, TABLE, UNUSED = [1, 2], np.arange(2000.0), {"a": [1]}, 0
OPTIMISER = optax.sgd(0.1)
@dataclasses.dataclass(frozen=True)
class Options:
    rate: float = 0.5
    @functools.cached_property
    def twice(self): return 2 * self.rate
OPTIONS = Options(0.25)
@jax.jit
def helper(x, offset=1): return x + offset if x in {"a", "b", "c"} else helper(x)
def made(size):
    return lambda: size
CLOSURE, PARTIAL = made(3), functools.partial(helper, offset=4)
def step(x): return [helper(y) for y in LIST], ARRAY, TABLE, CLOSURE(), PARTIAL(x), OPTIONS.twice, OPTIMISER
"""


def named(text):
    """As in a notebook, there is no file of the source."""
    exec(text, scope := {"__name__": "__main__"})
    return fingerprint.of(scope["step"])


@pytest.mark.parametrize(
    ("module", "reaching", "others"),
    [
        ("steps.sat", "sat", "mono hlda mpe"),
        ("precision.emllt", "emllt", "mono hlda mpe sat"),
        ("precision.spam", "spam", "mono hlda stc"),
        ("precision.diagonal", "mono hlda", ""),
        ("discriminative.criteria", "mmi mpe fmpe", ""),
        ("steps.discriminative", "mpe", "mono hlda fmpe"),
        ("decoding.beam", "mono mpe", ""),
        ("features.spectrum", "mono", ""),
        ("runtime.decodes", "mpe", ""),
    ],
)
def test_a_step_is_named_by_what_it_imports(module, reaching, others):
    assert {name for name in f"{reaching} {others}".split() if module in run._code(STEPS[name])} == set(
        reaching.split()
    )


def test_no_step_is_named_by_all_the_others():
    steps = [own for _, steps in SYSTEMS.values() for own in steps if own.kind != "combination"]
    assert {own.kind for own in steps} >= {"homophones", "consensus"}
    assert not [own.name for own in steps if "steps.registry" in run._code(own)]


def test_features_do_not_depend_on_the_training_methods():
    found = fingerprint.of(extraction.Features)
    assert "sound.audio" in found and not any(name.startswith(("precision", "discriminative")) for name in found)


def test_the_names_are_the_same_in_another_process():
    program = f"from jaxpmm._src.caching import fingerprint\n{PROGRAM}\nprint(fingerprint.of(step))"
    outputs = [
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    ]
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[1, 2]", "[1, 3]"),
        ("np.arange(2000.0)", "np.arange(2000.0) * (np.arange(2000) != 1000)"),
        ('"a": [1]', '"a": [2]'),
        ("made(3)", "made(5)"),
        ("offset=4", "offset=5"),
        ("offset=1", "offset=2"),
        ("x + offset", "x - offset"),
        ("2 * self", "3 * self"),
        ("Options(0.25)", "Options(0.75)"),
        ("sgd(0.1)", "sgd(0.2)"),
    ],
)
def test_any_value_that_a_users_step_holds_counts(old, new):
    assert named(PROGRAM) == named(PROGRAM.replace("}, 0", "}, 1  # A remark.")) != named(PROGRAM.replace(old, new))


def test_what_cannot_be_named_runs_every_time():
    text = "import threading\nLOCK = threading.Lock()\ndef step(): return LOCK"
    assert named(text) != named(text)


def test_a_module_that_is_imported_late_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_config.py").write_text("def step():\n    import own_late\n    return own_late.SIZE")
    (tmp_path / "own_late.py").write_text("from own_deep import SIZE")
    found = []
    for size in 1, 1, 2:
        (tmp_path / "own_deep.py").write_text(f"SIZE = {size}")
        found.append(fingerprint.of(__import__("own_config").step))
    assert found[0] == found[1] != found[2]


def test_a_file_that_an_option_names_counts(tmp_path):
    options, stamps = type(STEPS["mpe"].options)(), []
    object.__setattr__(options, "prior", str(tmp_path / "table"))
    for text in "a", "bb":
        (tmp_path / "table").write_text(text)
        stamps.append(run._files_named(options))
    assert stamps[0] != stamps[1]


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Edits a copy of the source, as if before this process began or else during it."""
    root = shutil.copytree(
        pathlib.Path(sources.__file__).parent, tmp_path / "_src", ignore=shutil.ignore_patterns("*.nb?")
    )
    monkeypatch.setattr(sources, "_ROOT", root)

    def edit(name, when):
        (root / name).write_text((root / name).read_text() + "\nX = 1\n")
        os.utime(root / name, (when, when))
        sources.forget()

    yield edit
    sources.forget()


def test_a_graph_is_named_by_its_code_too(edit):
    names = [files.name_of("graph", "data")]
    for name in "precision/spam.py", "graphs/sharing.py":
        edit(name, 0)
        names.append(files.name_of("graph", "data"))
    assert names[0] == names[1] != names[2]


def test_work_is_not_filed_under_an_edit_that_may_not_be_running(edit, monkeypatch):
    edit("graphs/sharing.py", time.time())
    during = files.name_of("graph", "data")
    monkeypatch.setattr(sources, "IMPORTED", time.time())
    sources.forget()
    assert files.name_of("graph", "data") != during


def test_a_kernel_is_compiled_again_when_a_file_that_it_imports_changes(tmp_path):
    package = tmp_path / "jaxpmm" / "_src"
    package.mkdir(parents=True)
    (package.parent / "__init__.py").touch()
    for name in "__init__.py", "sources.py", "kernel_cache.py":
        shutil.copy(pathlib.Path(sources.__file__).with_name(name), package)
    kernel = "import numba\nfrom jaxpmm._src.size import SIZE\n@numba.njit(cache=True)\ndef f(): return SIZE"
    (package / "kernel.py").write_text(kernel)
    program = "from jaxpmm._src import kernel, kernel_cache; kernel_cache.refresh(); print(kernel.f())"
    for size in 1, 22:
        (package / "size.py").write_text(f"SIZE = {size}")
        assert int(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)) == size
