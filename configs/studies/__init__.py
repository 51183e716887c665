"""The papers' studies, each a sweep. The config `study_order` is the file `order.py` here."""

from typing import Any

from ml_collections import ConfigDict

from jaxpmm import load_config, step, system, variant

VARYING = (("fmpe", "mpe"), ("pmpe", "mpe"), ("both", "mpe"))


def study(name: str, baseline: str, varied: str) -> ConfigDict:
    """The named config, set to compare variants of one system with a baseline. `spam` has the papers' form."""
    config = load_config(name)
    config.spam = step("family", family={"name": "spam", "order": 40})
    config.sweep.baseline, config.schedule, config.rescore = baseline, (varied,), "hlda"
    return config


def varying_study(name: str, parent: str) -> ConfigDict:
    """A study of the system `varying`, against `parent` with MPE. The step `both` trains fMPE and pMPE together.

    As in the thesis, each step has four updates, and keeps the last.
    """
    config = study(name, f"{parent}_mpe", "varying")
    config.systems.varying, config.rescore = system(parent, "mpe"), parent
    config.emllt = step("family", family={"name": "emllt", "order": 78}, diagonal_smoothing=80.0)
    config.mpe.update(iterations=4, select_on_dev=False)
    config.fmpe.update(iterations=4, select_on_dev=False)
    config.pmpe.iterations = 4
    config.both = variant("fmpe", scale=True)
    return config


def sized_study(name: str, plain: str, shifted: str, scaled: str) -> ConfigDict:
    """A study of three systems, their consensus, and two combinations. `sized` is `hlda` with fewer Gaussians."""
    config = study(name, "hlda_mpe", plain)
    config.half, config.systems.sized = step("family", size=0.5, iterations=2), system("hlda", "half")
    config.with_fmpe, config.with_pmpe.branches = variant("combination", branches=(shifted,)), (scaled,)
    config.systems.update(plain_and_fmpe=system(plain, "with_fmpe"), fmpe_and_pmpe=system(shifted, "with_pmpe"))
    alone = [own + last for own in (plain, shifted, scaled) for last in ("", "_consensus")]
    config.schedule = (*alone, "plain_and_fmpe", "fmpe_and_pmpe")
    return config


def with_and_without_context() -> tuple[dict[str, Any], ...]:
    """The points of a `varying_study` that has each method twice."""
    key = "fmpe.trajectory.context_expansion"
    return tuple({"systems.varying.steps": steps, key: context} for steps in VARYING for context in (False, True))
