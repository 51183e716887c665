"""Bases that clusters of Gaussians share, by ML and by MPE (Sim, 2006, table 8.11).

jaxpmm sweep --config=study_clustering:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict

from jaxpmm import step


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "hlda", "hlda")
    shared = dict(bases=16, cluster_by="means", iterations=2, basis_iterations=0)
    config.shared_stc = step("family", family={"name": "stc"}, **shared)
    config.shared_hlda = step("family", family={"name": "hlda_pmm", "retained": 40}, extra_dimensions=12, **shared)
    config.shared_emllt = step("family", family={"name": "emllt"}, **shared | {"cluster_by": "coefficients"})
    chains = [(f"shared_{family}", f"shared_{family}_mpe") for family in ("stc", "hlda", "emllt")]
    config.sweep.points = tuple({"schedule": own} for own in chains)
    return config
