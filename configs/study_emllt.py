"""EMLLT's starts and coefficient updates (Sim, 2006, tables 8.4 and 8.6).

jaxpmm sweep --config=study_emllt --config.corpus.root=AN4 --workdir=work/study_emllt
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step


def get_config(base: str = "an4") -> ConfigDict:
    config = load_config(base)
    config.schedule = ("emllt",)
    config.emllt = step("family", family={"name": "emllt", "order": 80}, diagonal_smoothing=200.0)
    starts = [{"emllt.family.scheme": scheme} for scheme in ("ui", "stc+eye", "stc+hlda", "stc-ss", "stc+pursuit")]
    config.sweep.points = (*starts, {"emllt.family.scheme": "stc+pursuit", "emllt.family.update": "multiplicative"})
    return config
