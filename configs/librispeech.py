"""LibriSpeech (Panayotov, Chen, Povey and Khudanpur, 2015): read English, with a large vocabulary.

    jaxpmm run --config=librispeech --config.corpus.root=DIR --workdir=work/librispeech

docs/results.md has the times and word error rates.
"""

from jaxpmm.configs import base
from ml_collections import ConfigDict

from jaxpmm import step, system


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "librispeech"
    base.set_beams(config, 13.0, 10.0)
    config.search.lm_scale = 17.0

    # The defaults suit an hour of speech or less. Four hours need neither.
    config.mpe.damping = config.tri.smoothing = config.hlda.smoothing = config.sat.smoothing = 0.0

    systems = config.systems
    systems.tri = system("mono", "tri")  # The trigram tells homophones apart.
    base.add_branches(config, plp_updates=4)
    systems.best = system("plp_sat_mpe", "mllr", "consensus")
    config.combination = step("combination", branches=("spam_branch",))
    systems.combined = system("best", "combination")
    return config
