"""MPE of a SPAM model: smoothing constants and I-smoothing priors (Sim, 2006, section 5.4 and table 8.7).

jaxpmm sweep --config=study_smoothing --config.corpus.root=AN4 --workdir=work/study_smoothing
"""

from jaxpmm.configs import an4
from ml_collections import ConfigDict

from jaxpmm import step


def get_config() -> ConfigDict:
    config = an4.get_config()
    config.spam = step("family", family={"name": "spam", "order": 160, "keep_diagonal": True}, diagonal_smoothing=150.0)
    config.schedule = ("spam_mpe",)
    priors = [{"mpe.prior": prior} for prior in ("fixed", "ml", "mmi")]
    config.sweep.points = (*priors, {"mpe.prior": "fixed", "mpe.statistics": "full"})
    return config
