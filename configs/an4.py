"""AN4 (Carnegie Mellon University, 1991): letters, numbers and commands. Ten training speakers are held out as `dev`.

    jaxpmm run --config=an4 --config.corpus.root=DIR --workdir=work/an4

docs/results.md has the times and word error rates.
"""

from ml_collections import ConfigDict

from jaxpmm import load_config, step, system, variant


def get_config() -> ConfigDict:
    config = load_config("custom", {"corpus.kind": "an4"})
    config.schedule = ("mono", "tri", "hlda", "spam", "spam_mpe", "spam_mpe_sat", "schedule")
    # The language model is flat. So it cannot tell OH from O, nor keep a path within a narrow beam.
    config.mono.homophone_count = 30
    config.search.beam, config.sat.passes.beam, config.mllr.passes.beam = 26.0, 24.0, 24.0

    # Half an hour is too little for a cascade. Most errors are between letters such as B, D and E, so `best` has a
    # finer spectrum.
    config.fine = step("retrain", features={"num_mel_bins": 40, "num_ceps": 18})
    config.paced_mpe = variant("mpe", paced=True, prior="fixed", iterations=6)
    config.direct_both = variant("fmpe", scale=True, interleaved=False, source="clusters")
    config.direct_both.trajectory = {"offset_features": True}
    config.combination = step("combination", branches=("spam_branch", "plp_branch"))
    config.systems.update(
        fine_sat=system("tri", "fine", "hlda", "sat"),
        fine_schedule=system("fine_sat", "paced_mpe", "direct_both"),
        best=system("fine_schedule", "mllr", "consensus"),
        spam_branch=system("sat_spam", "paced_mpe", "mllr", "consensus"),
        plp_branch=system("plp_hlda_sat", "paced_mpe", "mllr", "consensus"),
    )
    return config
