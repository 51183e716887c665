"""WER against the number of shared splines in each dimension (Yu et al., tables V and VI).

jaxpmm sweep --config=study_sharing --config.corpus.root=FSDD --workdir=work/study_sharing
"""

from jaxpmm.configs import digits
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = digits.get_config()
    config.schedule, config.sets = ("vphmm_means", "vphmm_mce"), ("dev", "matched")
    config.sweep.baseline, config.sweep.grid = "hmm_mce", (("splines_mce.shared", (1, 8, 64, 0)),)
    return config
