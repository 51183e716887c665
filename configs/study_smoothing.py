"""MPE of a SPAM model: smoothing constants and I-smoothing priors (Sim, 2006, section 5.4 and table 8.7).

jaxpmm sweep --config=study_smoothing:librispeech --config.corpus.root=DIR --workdir=work/study_smoothing
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step


def get_config(base: str = "an4") -> ConfigDict:
    config = load_config(base)
    config.spam = step("family", family={"name": "spam", "order": 160, "keep_diagonal": True}, diagonal_smoothing=150.0)
    config.schedule = ("spam_mpe",)
    priors = [{"mpe.prior": prior} for prior in ("fixed", "ml", "mmi")]
    config.sweep.points = (*priors, {"mpe.prior": "fixed", "mpe.statistics": "full"})
    return config
