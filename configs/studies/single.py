"""fMPE and pMPE with one Gaussian a state (Sim, 2006, table 9.5).

jaxpmm sweep --config=study_single:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.varying_study(name, "single")
    config.sweep.points = studies.with_and_without_context()
    return config
