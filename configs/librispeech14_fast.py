"""The 14 hours of LibriSpeech, and the system `fast`, which races Kaldi's SAT.

    jaxpmm run --config=librispeech14_fast --config.corpus.root=DIR --workdir=work/fast

docs/speed.md has the figures.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config


def get_config() -> ConfigDict:
    return load_config("librispeech", {"schedule": ("fast",)})
