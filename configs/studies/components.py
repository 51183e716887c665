"""fMPE, pMPE after it, and their confusion networks, with mixtures of three sizes (Sim, 2006, table 9.6).

jaxpmm sweep --config=study_components:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.sized_study(name, "sized_mpe", "sized_fmpe_mpe", "sized_fmpe_pmpe_mpe")
    config.sweep.grid = (("systems.sized.steps", (("single",), ("half",), ())),)
    return config
