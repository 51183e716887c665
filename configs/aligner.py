"""What `jaxpmm align` trains when it is given no model. Model sizes follow the amount of speech.

    jaxpmm align FOLDER --output=DIR [--lexicon=FILE]

The settings were chosen for exact boundaries, not for recognition. docs/aligning.md has the figures.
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
