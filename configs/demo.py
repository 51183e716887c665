"""The schedule ML → SPAM → MPE → SAT → fMPE → pMPE → MPE, on built-in synthetic speech. It needs no data.

    jaxpmm run --config=demo --workdir=work/demo

Its models are tiny, and its error rates say nothing of real speech.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config


def get_config() -> ConfigDict:
    config = load_config("custom", {"corpus.kind": "demo"})
    config.front.update(vtln=False, normalise="mean")  # This leaves the speakers' differences for SAT to remove.
    config.schedule = ("mono", "tri", "hlda", "spam", "spam_mpe", "spam_mpe_sat", "schedule")
    config.hlda.update(dimension=20, iterations=8, stc_iterations=(2,))
    config.spam.update(extra_dimensions=0, family={"order": 30})
    config.mono.iterations, config.mpe.iterations, config.fmpe.iterations = 12, 2, 2
    config.pmpe_keep.iterations = 1
    config.search.beam, config.sat.passes.beam, config.mllr.passes.beam = 26.0, 24.0, 24.0
    return config
