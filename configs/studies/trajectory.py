"""Interleaved against direct training of fMPE and pMPE (Sim, 2006, tables 9.1 and 9.2).

jaxpmm sweep --config=study_trajectory:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.varying_study(name, "hlda")
    orders = [*studies.VARYING, ("mpe", "direct_fmpe"), ("mpe", "direct_pmpe")]
    config.sweep.grid = (("systems.varying.steps", tuple(orders)),)
    return config
