"""WER against the order of the SPAM basis, with the papers' basis (Sim, 2006, section 4.3.2.2).

jaxpmm sweep --config=study_order:librispeech --config.corpus.root=DIR --workdir=work/study_order
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step


def get_config(base: str = "an4") -> ConfigDict:
    config = load_config(base)
    config.schedule = ("spam",)
    config.spam = step("family", family={"name": "spam"}, diagonal_smoothing=150.0)
    config.sweep.grid = (("spam.family.order", (1, 10, 20, 40, 80, 160)),)
    return config
