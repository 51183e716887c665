"""Exact and approximate adaptation of a SPAM model (Sim, 2006, chapter 6 and table 8.16).

    jaxpmm sweep --config=study_adaptation:librispeech --config.corpus.root=DIR --workdir=work/study_adaptation

docs/studies.md has the figures.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step, system


def get_config(base: str = "an4") -> ConfigDict:
    config = load_config(base)
    config.spam = step("family", family={"name": "spam", "order": 160, "keep_diagonal": True}, diagonal_smoothing=150.0)
    config.systems.spam_adapted = system("spam", "mllr")
    config.schedule = ("spam_adapted",)
    schemes = [("mllr", scheme) for scheme in ("exact", "precision", "covariance", "identity")]
    schemes += [("cmllr", "exact"), ("cmllr", "covariance"), ("cmllr,mllr", "exact")]
    config.sweep.points = tuple({"mllr.transform.steps": a, "mllr.transform.scheme": b} for a, b in schemes)
    return config
