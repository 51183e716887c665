"""MPE of a SPAM model: smoothing constants and I-smoothing priors (Sim, 2006, section 5.4 and table 8.7).

jaxpmm sweep --config=study_smoothing:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "spam", "spam_mpe")
    config.mpe.iterations = 4
    priors = [{"mpe.prior": prior} for prior in ("fixed", "ml", "mmi")]
    config.sweep.points = (*priors, {"mpe.prior": "fixed", "mpe.statistics": "full"})
    return config
