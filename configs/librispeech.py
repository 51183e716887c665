"""LibriSpeech (Panayotov, Chen, Povey and Khudanpur, 2015): read English, with a large vocabulary.

    jaxpmm run --config=librispeech --config.corpus.root=DIR --workdir=work/librispeech

docs/results.md has the times and word error rates.
"""

from jaxpmm.configs import base
from ml_collections import ConfigDict

from jaxpmm import step, system


def get_config() -> ConfigDict:
    config = base.get_config()
    config.corpus.kind = "librispeech"
    config.search.update(beam=15.0, max_active=1200, look_ahead=2.0, lm_scale=17.0)
    for section in config.values():
        if isinstance(section, ConfigDict) and "lattices" in section:
            section.lattices.search.update(beam=12.0, max_active=400, look_ahead=2.0)
        if isinstance(section, ConfigDict) and "passes" in section:
            section.passes.update(beam=12.0, max_active=400, most_frames=18_000 * (section.kind == "sat"))

    # The defaults suit an hour of speech or less. Four hours need neither.
    config.mpe.damping = config.tri.smoothing = config.hlda.smoothing = config.sat.smoothing = 0.0

    config.mpe.search_steps = 1

    # `tri` only aligns for the next step. On `dev`, LDA with STC beats HLDA, and larger mixtures beat more states.
    config.tri.update(size=0.25, tree_size=0.5, iterations=10)
    config.hlda.update(method="lda", tree_size=0.75, max_components=32)
    config.sat.update(tree_size=0.75, max_components=32)

    base.adapt_to_clips(config)

    systems = config.systems
    systems.tri = system("mono", "tri")  # The trigram tells homophones apart.
    base.add_branches(config, plp_updates=4)
    base.add_best(config)
    config.self_training.passes.update(beam=14.0, max_active=700)
    config.quick_mpe = step(**config.mpe.to_dict() | {"iterations": 4})
    systems.wide_mpe = system("wide_spam", "quick_mpe")
    systems.wide_subspace = system("wide_mpe", "subspace")
    systems.subspace_branch = system("wide_subspace", "quick_mllr", "consensus")

    # A branch helps only if it is nearly as good as `best`. So this one has the same steps, on other features.
    fine = {"kind": "plp", "num_mel_bins": 32, "num_ceps": 16, "lpc_order": 15}
    config.fine_plp = step("retrain", features=fine)
    config.short_cascade = step("cascade", epochs=9.0, seed=1)
    systems.plp_mmi = system("tri", "fine_plp", "wide", "sat", "wide_spam", "short_cascade", "lattice_free")
    systems.plp_best = system("plp_mmi", "self_training", "consensus")
    config.combination = step("combination", branches=("plp_best",), supervise=False, cross_adapt=False)
    systems.combined = system("best", "combination")
    return config
