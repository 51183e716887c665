"""Interleaved against direct training of fMPE and pMPE (Sim, 2006, tables 9.1 and 9.2).

jaxpmm sweep --config=study_trajectory:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import base
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = base.varying_study(name, "hlda")
    orders = [*base.VARYING.values(), *(("mpe", direct) for direct in base.DIRECT.values())]
    config.sweep.grid = (("systems.varying.steps", tuple(orders)),)
    return config
