"""The context and the number of centroids, for fMPE and pMPE of mixtures (Sim, 2006, tables 9.3 and 9.4).

jaxpmm sweep --config=study_context:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.varying_study(name, "hlda")
    points = studies.with_and_without_context()
    many = [point | {"fmpe.source": "components"} for point in points if point["systems.varying.steps"][0] == "fmpe"]
    config.sweep.points = (*points, *many)
    return config
