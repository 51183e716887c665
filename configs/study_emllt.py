"""EMLLT's starts and coefficient updates (Sim, 2006, tables 8.4 and 8.6).

jaxpmm sweep --config=study_emllt --config.corpus.root=AN4 --workdir=work/study_emllt
"""

from jaxpmm.configs import an4
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = an4.get_config()
    config.schedule = ("emllt",)
    config.emllt.family.order = 80
    starts = [{"emllt.family.scheme": scheme} for scheme in ("ui", "stc+eye", "stc+hlda", "stc-ss", "stc+pursuit")]
    config.sweep.points = (*starts, {"emllt.family.scheme": "stc+pursuit", "emllt.family.update": "multiplicative"})
    return config
