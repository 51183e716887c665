"""WER against the number of shared splines in each dimension (Yu et al., table V).

jaxpmm sweep --config=study_sharing --config.corpus.root=FSDD --workdir=work/study_sharing
"""

from jaxpmm.configs import digits
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = digits.get_config()
    config.schedule = ("vphmm_mce",)
    config.sets = ("dev", "matched")
    config.sweep.grid = (("splines_mce.shared", (1, 16, 128, 492)),)
    return config
