"""an4."""

from jaxpmm.configs import base
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "an4"
    return config
