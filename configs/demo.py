"""demo."""

from jaxpmm.configs import base
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "demo"
    config.front.update(vtln=False, normalise="mean")
    return config
