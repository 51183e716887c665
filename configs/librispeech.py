"""librispeech."""

from jaxpmm.configs import base
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "librispeech"
    config.search.lm_scale = 17.0
    return config
