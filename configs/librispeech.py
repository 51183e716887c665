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
    config.search.lm_scale = 17.0

    systems = config.systems
    systems.perturbed_sat = system("hlda", "perturb", "sat")
    systems.perturbed_spam = system("perturbed_sat", "spam")
    systems.perturbed_spam_mpe = system("perturbed_spam", "mpe")
    systems.best = system("perturbed_spam_mpe", "mllr", "consensus")
    systems.second = system("hlda_sat_mpe", "mllr")
    config.combination = step("combination", branches=("second",))
    systems.combined = system("best", "combination")
    return config
