"""fMPE and pMPE trained on small mixtures, which then grow (Sim, 2006, table 9.7).

jaxpmm sweep --config=study_mixing_up:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict

from jaxpmm import step


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.varying_study(name, "hlda")
    config.half = step("family", size=0.5, iterations=2)
    config.mix_up.max_components = config.hlda.max_components
    orders = [(size, varying, "mix_up", "mpe") for size in ("half", "single") for varying in ("fmpe", "fmpe_pmpe")]
    config.sweep.grid = (("systems.varying.steps", tuple(orders)),)
    return config
