"""The English model that ships with the package, and from which `align` starts in every language.

    jaxpmm run --config=english --config.corpus.root=4H --workdir=work/english
    python -m experiments.ship_english work/english/english

It is trained on LibriSpeech alone. docs/boundaries.md has the figures.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step, system


def get_config() -> ConfigDict:
    config = load_config("aligner", {"corpus.kind": "librispeech", "features.num_ceps": 13, "sets": ("dev",)})
    # Phones in context recognise better, but their boundaries are no nearer to a person's.
    config.grown = step("tree", reach=0, word_position=False, gaussians=2500, max_components=24)
    config.grown.update(iterations=12, realign_every=4)
    config.systems.english = system("model", "grown")
    config.schedule = ("english",)
    return config
