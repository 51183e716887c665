"""What a researcher reads is what runs: training and decoding call every function in the index of equations."""

import contextlib
import pathlib
import re
import sys
import threading

import jax
from laboratory import SMALL

import jaxpmm
from jaxpmm import step, system, variant

INDEX = pathlib.Path(__file__).parents[1] / "docs/equations.md"


@contextlib.contextmanager
def recording():
    """Gives the file and the name of each function that is called, in any thread."""
    codes, called = set(), set()
    jax.clear_caches()  # A function that was traced before would not be called again.
    for module in (sys, threading):
        module.settrace(lambda frame, *_: codes.add(frame.f_code))
    try:
        yield called
    finally:
        for module in (sys, threading):
            module.settrace(None)
    called |= {("/".join(pathlib.PurePath(code.co_filename).parts[-2:]), code.co_qualname) for code in codes}


def test_the_demo_calls_every_equation(lab, tmp_path):
    named = set(re.findall(r"`(\w+/\w+\.py):([\w.]+)`", INDEX.read_text()))
    speech = {"corpus.kind": "custom", "corpus.root": str(lab.root), "sets": ("dev",)}
    config = jaxpmm.load_config("demo", SMALL | speech | {"spam.family.learn_basis": True, "mpe.damping": 1.0})
    # The schedule has one family and one transform. These have the methods that are left.
    config.emllt = step("family", family={"name": "emllt", "order": 14}, iterations=1)
    config.lda = variant("hlda", method="lda", iterations=1)
    config.factored_stc.iterations = 1
    config.mllr.transform.update(steps="mllr,variance", scheme="precision")
    config.noisy = step("retrain", features={"snr": True, "suppress_noise": True})
    config.splines = step("splines", variances=True, shared=4, iterations=1, select_on_dev=False)
    for method in ("cnc", "rover"):
        config[method] = step("combination", branches=("tri",), method=method, cross_adapt=False)
    config.systems.varying = system("mono", "noisy", "splines")
    with recording() as called:
        jaxpmm.run(
            config, tmp_path, ["schedule", "spam_mllr", "tri_lda", "emllt", "factored_stc", "varying", "cnc", "rover"]
        )
    assert len(named) > 45
    assert sorted(named - called) == []
