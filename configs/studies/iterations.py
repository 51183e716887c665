"""How often EMLLT's rows are estimated, and by how many steps (Sim, 2006, table 8.5).

jaxpmm sweep --config=study_iterations:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from jaxpmm.configs import studies
from ml_collections import ConfigDict

from jaxpmm import step


def get_config(name: str = "an4") -> ConfigDict:
    config = studies.study(name, "hlda", "emllt")
    config.emllt = step("family", family={"name": "emllt", "order": 78, "scheme": "stc+eye"})
    counts = (0, 1), (1, 1), (3, 1), (1, 3)
    config.sweep.points = tuple({"emllt.basis_iterations": a, "emllt.family.basis_steps": b} for a, b in counts)
    return config
