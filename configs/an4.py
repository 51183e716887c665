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
    config.mono.homophone_count = 30  # The language model is flat, so only their sound can tell OH from O.

    base.add_branches(config, plp_updates=6)
    # A finer spectrum, since most errors are between letters such as B, D and E.
    config.fine = step("retrain", features={"num_mel_bins": 40, "num_ceps": 18})
    systems = config.systems
    systems.schedule = system("spam_mpe_sat", "direct_fmpe_pmpe")
    systems.fine_sat = system("tri", "fine", "hlda", "sat")
    systems.fine_schedule = system("fine_sat", "paced_mpe", "direct_fmpe_pmpe")
    systems.best = system("fine_schedule", "mllr", "consensus")
    config.combination = step("combination", branches=("spam_branch", "plp_branch"))
    systems.combined = system("best", "combination")
    return config
