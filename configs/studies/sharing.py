"""WER against the number of shared splines in each dimension (Yu et al., table V).

jaxpmm sweep --config=study_sharing --config.corpus.root=FSDD --workdir=work/study_sharing
"""

from jaxpmm.configs import digits
from ml_collections import ConfigDict

from jaxpmm import system, variant


def get_config() -> ConfigDict:
    config = digits.get_config()
    # The splines of the trained model are clustered, and then trained again.
    config.share = variant("splines_mce", iterations=2, select_on_dev=False)
    config.systems.vphmm_shared = system("vphmm_mce", "share")
    config.schedule, config.sets = ("vphmm_shared",), ("dev", "matched")
    config.sweep.grid = (("share.shared", (1, 8, 64, 492)),)
    return config
