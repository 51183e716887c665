"""Fourteen hours of LibriSpeech, scored on test-clean: the headline benchmark. docs/data.md says how to lay it out.

    jaxpmm run --config=librispeech14 --config.corpus.root=DIR --workdir=work/librispeech14

Model sizes follow the amount of speech, so it differs from the 4-hour twin only in longer MPE steps, a shorter last
step of `schedule`, and a less disturbed cascade. docs/results.md has the figures.
"""

from jaxpmm.configs import librispeech
from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = librispeech.get_config()
    for name in ("mpe", "quick_mpe"):
        config[name].update(e=3.0, boost=0.2)
    config.fmpe_pmpe_keep.iterations = 1  # Later updates overtrain.
    for name, epochs in (("cascade", 10.0), ("short_cascade", 6.0)):
        config[name].update(epochs=epochs, mixing=0.15, mask=6, dropout=0.15, weight=0.65, scale=1.7)
    config.lattice_free.update(mask=6, dropout=0.15)
    return config
