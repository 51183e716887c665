"""Interleaved against direct training of fMPE and pMPE (Sim, 2006, tables 9.1 and 9.2).

jaxpmm sweep --config=study_trajectory --config.corpus.root=AN4 --workdir=work/study_trajectory
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, system


def get_config(base: str = "an4") -> ConfigDict:
    config = load_config(base)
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
