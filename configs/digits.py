"""Variable-parameter HMMs on synthetic noisy strings of the Free Spoken Digit Dataset's recordings.

    jaxpmm run --config=digits --config.corpus.root=DIR --workdir=work/digits

The paper is Yu et al., "A Novel Framework and Training Algorithm for Variable-Parameter HMMs". Add
--config.features.suppress_noise=true for its enhanced front end.
"""

from ml_collections import ConfigDict

from jaxpmm import empty_config, step, system

# Errors on the training strings are rare, so the lattices must be deep to hold each string's best rival.
_MCE = {
    "criterion": "mce",
    "acoustic_scale": 1 / 30,
    "lattices": {"search": {"lm_scale": 30.0, "beam": 16.0, "lattice_beam": 7.0}},
    "negligible": 0.005,
    "iterations": 6,
}


def get_config() -> ConfigDict:
    config = empty_config()
    config.corpus.kind = "digits"
    config.features.snr = True
    config.front.normalise = "variance"
    config.search.update(lm_scale=30.0, beam=14.0, lattice_beam=7.0, insertion_penalty=-0.5)
    config.tuning.lm_scale_factors = (1.0,)
    config.tuning.insertion_penalties = tuple(half / 2 for half in range(-8, 4))

    topology = {"steps": 16, "short_pause": True, "power": 0.0, "max_components": 3, "gaussians": 500}
    config.ml = step("flat_start", iterations=16, realign_every=2, max_frames=10_000_000, **topology)
    # A whole utterance's frames pull together under MCE, so it needs far more damping than MPE.
    config.mce = step("discriminative", tau=0.0, e=10.0, **_MCE)
    config.splines_ml = step("splines", iterations=1, ridge=1000.0)
    config.splines_mce = step("splines", discriminative=True, e=25.0, smoothing=300.0, **_MCE)

    config.systems.hmm_ml = system(None, "ml")
    config.systems.hmm_mce = system("hmm_ml", "mce")
    config.systems.vphmm_ml = system("hmm_ml", "splines_ml")
    config.systems.vphmm_mce = system("hmm_mce", "splines_mce")
    config.schedule = ("hmm_ml", "hmm_mce", "vphmm_ml", "vphmm_mce")
    return config
