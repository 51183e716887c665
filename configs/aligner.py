"""What `jaxpmm align` trains from nothing, if asked to or if the English model cannot hear the transcripts.

    jaxpmm align FOLDER --config=aligner --output=DIR [--lexicon=FILE]

The settings were chosen for exact boundaries, not for recognition. Sizes follow the amount of speech.
docs/boundaries.md has the figures.
"""

from ml_collections import ConfigDict

from jaxpmm import empty_config, step, system


def get_config() -> ConfigDict:
    config = empty_config()
    config.corpus.kind = "custom"
    config.front.normalise = "variance"
    config.features.kind, config.features.num_ceps = "plp", 8
    config.features.frame_shift_ms, config.features.frame_length_ms = 5.0, 15.0
    config.mono = step("flat_start")
    config.systems.model = system(None, "mono")
    config.schedule = ("model",)
    return config
