"""The 14 hours of LibriSpeech, set on `dev` to match Kaldi's recipes quickly. docs/speed.md has the races.

    jaxpmm run --config=librispeech14_fast --config.corpus.root=DIR --workdir=work/fast --systems=hlda_sat

With fewer than 52 dimensions, `hlda_sat` makes more errors on `dev` than Kaldi's SAT.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config


def get_config() -> ConfigDict:
    return load_config("librispeech", {"hlda.dimension": 52, "spam.extra_dimensions": 0})
