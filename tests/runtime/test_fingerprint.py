"""An edit reruns the work that can reach it, and no other."""

import subprocess
import sys

import pytest

import jaxpmm
from jaxpmm._src.runtime import fingerprint, run
from jaxpmm._src.runtime.config import plan_of

STEPS = {step.name: step for _, steps in plan_of(jaxpmm.load_config("demo")).systems.values() for step in steps}


@pytest.mark.parametrize(
    ("code", "reaching", "others"),
    [
        ("steps.sat.with_transforms", "sat", "mono hlda spam mpe"),
        ("precision.emllt.additive_sweep", "emllt", "mono hlda spam mpe sat"),
        ("precision.conjugate.line_search", "spam", "mono hlda stc"),
        ("precision.diagonal.Diagonal.fit_coefficients", "mono hlda", ""),
        ("discriminative.criteria.mutual_information", "mmi", "hlda spam mpe"),
        ("discriminative.lattice_weights.mpe_weights", "mpe fmpe", "hlda sat"),
        ("lattices.host_criteria._expected_accuracy", "mpe", "hlda"),
        ("discriminative.ebw._WEIGHT_ITERATIONS", "mpe", "mono sat"),
        ("decoding.beam._emit", "mono mpe", ""),
        ("features.spectrum._cut_frames", "mono", ""),
        ("graphs.dictionary.Dictionary.estimated", "tri", "mono"),
        ("varying.dense.in_context", "fmpe", "mono hlda spam mpe sat"),
        ("adaptation.rows.maximise", "sat", "mono hlda mpe"),
        ("varying.gradient.statistics_cotangent", "fmpe", "mpe hlda"),
    ],
)
def test_a_step_reaches_what_it_can_run(code, reaching, others):
    found = {name for name in f"{reaching} {others}".split() if f"jaxpmm._src.{code}" in run._code(STEPS[name])}
    assert found == set(reaching.split())


def test_the_names_are_the_same_in_another_process():
    program = """import jaxpmm; from jaxpmm._src.runtime import config, run
print([run._code(config.plan_of(jaxpmm.load_config("demo")).systems[x][1][0]) for x in ("mono", "spam", "hlda_mpe")])"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert output == f"{[run._code(STEPS[name]) for name in ('mono', 'spam', 'mpe')]}\n"


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ('"""Words."""', '"""Other words."""  # A remark.', []),
        ("def idle(): return 1", "def idle(): return 2", []),
        ("RATE = 2", "RATE = 3", ["RATE"]),
        ("offset=1", "offset=2", ["helper"]),
        ("x + offset", "x - offset", ["helper"]),
    ],
)
def test_only_a_change_of_meaning_counts(old, new, changed):
    text = '''import jax
RATE = 2
def idle(): return 1
@jax.jit
def helper(x, offset=1):
    """Words."""
    return x + offset
def step(x): return [RATE * helper(y) for y in x]
'''
    manifests = []
    for version in (text, text.replace(old, new)):
        exec(version, scope := {"__name__": "<run_path>"})
        manifests.append(fingerprint.reached(scope["step"]))
    assert fingerprint.changes(*manifests) == changed
