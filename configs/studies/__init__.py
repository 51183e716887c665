"""The papers' studies, each a sweep. The config `study_order` is the file `order.py` here."""

from typing import Any

from ml_collections import ConfigDict

from jaxpmm import load_config, step, system

VARYING = (("fmpe", "mpe"), ("pmpe", "mpe"), ("fmpe_pmpe", "mpe"))


def study(name: str, baseline: str, varied: str) -> ConfigDict:
    """The named config, set to compare variants of one system with a baseline. `spam` has the papers' form."""
    config = load_config(name)
    config.spam = step("family", family={"name": "spam", "order": 40})
    config.sweep.baseline, config.schedule, config.rescore = baseline, (varied,), "hlda"
    return config


def varying_study(name: str, parent: str) -> ConfigDict:
    """A study of the system `varying`, against `parent` with MPE. fMPE and pMPE have the papers' form.

    As in the thesis, each step has four updates, and keeps the last.
    """
    config = study(name, f"{parent}_mpe", "varying")
    config.systems.varying, config.rescore = system(parent, "mpe"), parent
    config.emllt = step("family", family={"name": "emllt", "order": 78}, diagonal_smoothing=80.0)
    config.mpe.update(iterations=4, select_on_dev=False)
    config.fmpe.update(iterations=4, select_on_dev=False, source="states")
    config.fmpe.trajectory.offset_features = False
    return config


def with_and_without_context() -> tuple[dict[str, Any], ...]:
    """The points of a `varying_study` that has each method twice."""
    key = "fmpe.trajectory.context_expansion"
    return tuple({"systems.varying.steps": steps, key: context} for steps in VARYING for context in (False, True))
