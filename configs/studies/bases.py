"""WER against the number of SPAM bases, each shared by a leaf of a regression tree (Sim, 2006, section 3.7).

jaxpmm sweep --config=study_bases:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "spam", "spam")
    config.sweep.grid = (("spam.bases", (4, 16)),)
    return config
