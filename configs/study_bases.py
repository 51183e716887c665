"""WER against the number of SPAM bases, each shared by a leaf of a regression tree (Sim, 2006, section 3.7).

jaxpmm sweep --config=study_bases --config.corpus.root=DIR --workdir=work/study_bases
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step


def get_config(base: str = "librispeech") -> ConfigDict:
    config = load_config(base)
    config.schedule = ("spam",)
    config.spam = step("family", family={"name": "spam", "order": 40}, diagonal_smoothing=150.0)
    config.sweep.grid = (("spam.bases", (1, 4, 16)),)
    return config
