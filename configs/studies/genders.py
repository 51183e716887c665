"""ML, MPE, and a model for each gender by MPE-MAP, for three kinds of precision (Sim, 2006, table 8.12).

jaxpmm sweep --config=study_genders:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "hlda", "hlda")
    chains = [(family, f"{family}_mpe", f"{family}_mpe_map") for family in ("hlda", "multi_stc", "compact_spam")]
    config.sweep.grid = (("schedule", tuple(chains)),)
    return config
