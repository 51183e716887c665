"""Exact and approximate adaptation of a SPAM model (Sim, 2006, chapter 6 and table 8.16).

jaxpmm sweep --config=study_adaptation:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "spam", "spam_mllr")
    schemes = [("mllr", scheme) for scheme in ("exact", "precision", "covariance", "identity")]
    schemes += [("cmllr", "exact"), ("cmllr", "covariance"), ("cmllr,mllr", "exact")]
    config.sweep.points = tuple({"mllr.transform.steps": a, "mllr.transform.scheme": b} for a, b in schemes)
    return config
