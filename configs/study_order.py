"""WER against the order of the SPAM basis, with the papers' basis (Sim, 2006, section 4.3.2.2).

jaxpmm sweep --config=study_order --config.corpus.root=AN4 --workdir=work/study_order
"""

from jaxpmm.configs import an4
from ml_collections import ConfigDict

from jaxpmm import step


def get_config() -> ConfigDict:
    config = an4.get_config()
    config.schedule = ("spam",)
    config.spam = step("family", family={"name": "spam"}, diagonal_smoothing=150.0)
    config.sweep.grid = (("spam.family.order", (1, 10, 20, 40, 80, 160)),)
    return config
