"""The 14 hours of LibriSpeech, set on `dev` to match Kaldi's recipes quickly. docs/speed.md has the races.

    jaxpmm run --config=librispeech14_fast --config.corpus.root=DIR --workdir=work/fast --systems=hlda_sat

`hlda` keeps 52 dimensions, without which `hlda_sat` makes more errors on `dev` than Kaldi's SAT. `spam` has the small
basis of `wide_spam`, and MPE has the four updates of `quick_mpe`.
"""

from jaxpmm.configs import librispeech14
from ml_collections import ConfigDict

from jaxpmm import step


def get_config() -> ConfigDict:
    config = librispeech14.get_config()
    for name, quicker in (("hlda", "wide"), ("spam", "wide_spam"), ("mpe", "quick_mpe")):
        config[name] = step(**config[quicker].to_dict())
    return config
