"""EMLLT's dimensions, starts and coefficient updates (Sim, 2006, tables 8.4 and 8.6).

jaxpmm sweep --config=study_emllt:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict

from jaxpmm import step


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "hlda", "emllt")
    config.emllt = step("family", family={"name": "emllt", "order": 78})
    config.sweep.points = (
        {"emllt.family.scheme": "ui"},
        {"emllt.family.scheme": "stc+eye"},
        {"emllt.family.scheme": "stc+eye", "emllt.family.update": "multiplicative"},
        {"emllt.family.scheme": "stc+hlda", "emllt.extra_dimensions": 12},
        {"emllt.family.scheme": "stc+pursuit", "emllt.extra_dimensions": 12, "emllt.matched": True},
    )
    return config
