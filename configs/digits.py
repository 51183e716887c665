"""Variable-parameter HMMs on synthetic noisy strings of the Free Spoken Digit Dataset's recordings.

    jaxpmm run --config=digits --config.corpus.root=DIR --workdir=work/digits

The paper is Yu et al., "A Novel Framework and Training Algorithm for Variable-Parameter HMMs", and this is its
recipe. Add --config.features.suppress_noise=true for its enhanced front end.
"""

from typing import Any

from ml_collections import ConfigDict

from jaxpmm import empty_config, step, system, variant


def _mce(fresh: bool) -> dict[str, Any]:
    """What the conventional and the spline models' MCE steps share."""
    # Errors on the training strings are rare, so the lattices must be deep to hold each string's best rival.
    lattices = {"search": {"lm_scale": 30.0, "beam": 14.0, "max_active": 800, "lattice_beam": 6.0}, "fresh": fresh}
    return dict(criterion="mce", acoustic_scale=1 / 30, lattices=lattices, folds=1, negligible=0.005, paced=True)


def get_config() -> ConfigDict:
    config = empty_config()
    config.corpus.kind = "digits"
    config.features.snr, config.front.normalise = True, "mean"
    config.search.update(lm_scale=30.0, beam=14.0, lattice_beam=7.0, insertion_penalty=-1.0)
    config.tuning.lm_scale_factors = (1.0,)
    config.tuning.insertion_penalties = tuple(half / 2 for half in range(-8, 4))

    topology = {"steps": 16, "short_pause": True, "power": 0.0, "max_components": 3, "gaussians": 500}
    config.ml = step("flat_start", iterations=16, realign_every=2, max_frames=10_000_000, **topology)
    config.mce = step("discriminative", prior="ml", tau=0.0, e=4.0, damping=100.0, iterations=8, **_mce(False))
    config.mce_again = variant("mce", lattices={"fresh": True}, iterations=6, select_on_dev=False)
    config.larger = variant("ml", max_components=14, gaussians=2240)  # As many parameters as `vphmm_mce`.

    # The SNR all but gives away the frame. So a long step teaches every state to predict every frame, also those
    # that no lattice holds, and rescored lattices cannot choose the update.
    steady = {"ridge": 10.0, "select_on_dev": False}
    config.splines_ml = step("splines", variances=True, iterations=1, **steady)
    config.splines_mce = step(
        "splines", discriminative=True, e=6.0, anchor=0.03, smoothing=100.0, iterations=8, **steady, **_mce(True)
    )
    config.splines_mce_again = variant("splines_mce", variances=True, shared=0, iterations=4)

    config.systems.update(
        hmm_ml=system(None, "ml"),
        hmm_mce=system("hmm_ml", "mce"),
        hmm_matched_ml=system(None, "larger"),
        hmm_matched_mce=system("hmm_matched_ml", "mce", "mce_again"),
        vphmm_ml=system("hmm_ml", "splines_ml"),
        vphmm_means=system("hmm_mce", "splines_mce"),
        vphmm_mce=system("vphmm_means", "splines_mce_again"),
    )
    config.schedule = ("hmm_ml", "hmm_mce", "vphmm_ml", "vphmm_mce")
    return config
