"""A criterion of your own: differenced MMI, which spans MPE and boosted MMI.

    jaxpmm run --config=experiments/examples/new_criterion.py --workdir=work/demo

It is the slope, between two margins, of the lattice's log total with each arc raised by the margin times its
accuracy. As the margins close on zero, that slope becomes the expected accuracy. A criterion is only its objective:
autodiff gives the occupancies, and so it trains any family, fMPE and the splines.
"""

import jax
from ml_collections import ConfigDict

from jaxpmm import discriminative, load_config, step, system

LOW, HIGH = -1.0, 1.0


@discriminative.register_criterion("differenced_mmi", unit="phone")
def differenced_mmi(lattice: discriminative.Competitors, _: discriminative.Criterion) -> jax.Array:
    def log_total(margin: float) -> jax.Array:
        return discriminative.log_total(lattice.source, lattice.target, lattice.scores + margin * lattice.accuracies)

    return (log_total(HIGH) - log_total(LOW)) / (HIGH - LOW)


def get_config() -> ConfigDict:
    config = load_config("demo")
    config.dmmi = step(**config.mpe.to_dict() | {"criterion": "differenced_mmi"})
    config.systems.hlda_dmmi = system("hlda", "dmmi")
    config.systems.spam_dmmi = system("spam", "dmmi")
    config.schedule = ("hlda", "hlda_dmmi", "spam", "spam_dmmi")
    return config
