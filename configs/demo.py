"""The whole schedule on built-in synthetic speech. It needs no data and no network.

    jaxpmm run --config=demo --workdir=work/demo

Its error rates say nothing of real speech.
"""

from jaxpmm.configs import base
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "demo"
    config.front.update(vtln=False, normalise="mean")  # This leaves the speakers' differences for SAT to remove.
    config.systems.schedule.steps = ("direct_fmpe_pmpe",)  # It is the quicker, and a few minutes of speech allow it.
    return config
