"""Interleaved against direct training of fMPE and pMPE (Sim, 2006, tables 9.1 and 9.2).

jaxpmm sweep --config=study_trajectory --config.corpus.root=AN4 --workdir=work/study_trajectory
"""

from jaxpmm.configs import an4
from ml_collections import ConfigDict

from jaxpmm import system


def get_config() -> ConfigDict:
    config = an4.get_config()
    config.systems.varying = system("hlda", "mpe")
    config.schedule = ("varying",)
    orders = [
        ("mpe",),
        ("fmpe", "mpe"),
        ("pmpe", "mpe"),
        ("fmpe_pmpe", "mpe"),
        ("mpe", "direct_fmpe"),
        ("mpe", "direct_pmpe"),
    ]
    config.sweep.grid = (("systems.varying.steps", tuple(orders)),)
    return config
