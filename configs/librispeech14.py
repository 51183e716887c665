"""Fourteen hours of LibriSpeech, scored on test-clean: the headline benchmark. docs/data.md says how to lay it out.

    jaxpmm run --config=librispeech14 --config.corpus.root=DIR --workdir=work/librispeech14

docs/results.md has the times and word error rates.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config


def get_config() -> ConfigDict:
    return load_config("librispeech")
