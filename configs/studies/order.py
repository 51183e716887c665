"""WER against the order of the papers' SPAM basis, with and without shrinkage (Sim, 2006, section 4.3.2.2).

jaxpmm sweep --config=study_order:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "hlda", "spam")
    orders = [{"spam.family.order": order} for order in (10, 20, 40, 80, 160)]
    config.sweep.points = (*orders, {"spam.family.order": 160, "spam.diagonal_smoothing": 60.0})
    return config
