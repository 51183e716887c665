"""LibriSpeech (Panayotov, Chen, Povey and Khudanpur, 2015): read English, with a large vocabulary.

    jaxpmm run --config=librispeech --config.corpus.root=DIR --workdir=work/librispeech

docs/results.md has the times and word error rates.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config


def get_config() -> ConfigDict:
    return load_config("custom", {"corpus.kind": "librispeech"})
