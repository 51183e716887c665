"""The diagonal baseline of 4 hours with half or twice the states or Gaussians, and with a lower variance floor.

jaxpmm sweep --config=study_baseline --config.corpus.root=4H --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict

from jaxpmm import system, variant


def get_config(name: str = "librispeech") -> ConfigDict:
    config = studies.study(name, "hlda", "varied")
    config.varied, config.systems.varied = variant("hlda"), system("tri", "varied")
    sizes = [("leaves", 750), ("leaves", 3000), ("gaussians", 7500), ("gaussians", 30_000), ("floor", 0.01)]
    config.sweep.points = tuple({f"varied.{key}": value} for key, value in sizes)
    return config
