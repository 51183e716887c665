"""AN4 (Carnegie Mellon University, 1991): letters, numbers and commands. Ten training speakers are held out as `dev`.

    jaxpmm run --config=an4 --config.corpus.root=DIR --workdir=work/an4

docs/results.md has the times and word error rates.
"""

from jaxpmm.configs import base
from ml_collections import ConfigDict

from jaxpmm import step, system


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "an4"

    base.add_branches(config, plp_updates=6)
    config.systems.best = system("schedule", "mllr", "consensus")
    config.combination = step("combination", branches=("best", "plp_branch"))
    config.systems.combined = system("spam_branch", "combination")
    return config
