"""Fourteen hours of LibriSpeech, scored on test-clean: the headline benchmark. docs/data.md says how to lay it out.

    jaxpmm run --config=librispeech14 --config.corpus.root=DIR --workdir=work/librispeech14

Model sizes follow the amount of speech, so the settings are those of the 4-hour twin. docs/results.md has the figures.
"""

from jaxpmm.configs import librispeech
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    return librispeech.get_config()
