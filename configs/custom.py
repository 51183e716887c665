"""Your own corpus. Model sizes follow the amount of speech. See docs/tutorial.md.

jaxpmm run --config=custom --config.corpus.root=DIR --workdir=work/mine
"""

from jaxpmm.configs import base
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "custom"
    base.adapt_to_clips(config)
    base.add_best(config)
    return config
