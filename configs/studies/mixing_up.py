"""fMPE and pMPE trained on small mixtures, which then grow, and their confusion networks (Sim, 2006, table 9.7).

jaxpmm sweep --config=study_mixing_up:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.sized_study(name, "hlda_mpe", "sized_fmpe_mix_up_mpe", "sized_fmpe_pmpe_mix_up_mpe")
    config.mix_up.max_components = config.hlda.max_components
    config.sweep.grid = (("systems.sized.steps", (("half",), ("single",))),)
    return config
