"""One MPE update of a stored SPAM model, by hand.

jaxpmm run --config=demo --workdir=work/demo --systems=spam
python -m experiments.examples.by_hand demo work/demo
"""

import pathlib
import sys

import jax
from ml_collections import ConfigDict

import jaxpmm
from jaxpmm import discriminative, precision, steps

MPE = discriminative.Criterion("mpe", acoustic_scale=0.05)
mpe_weights = jax.jit(discriminative.mpe_weights)


def statistics(model: steps.System, data: steps.Data) -> tuple[precision.Stats, precision.Stats, float]:
    """The numerator's and the denominator's statistics, and the expected accuracy of a phone."""
    reader, sides, expected, phones = steps.PairReader(model), None, 0.0, 0.0
    for frames, lattice in steps.lattices(model, data):
        scores = reader.scores(frames, lattice.pairs)
        arcs = lattice.competitors(MPE, scores)
        weights, accuracy = mpe_weights(arcs.source, arcs.target, arcs.scores, arcs.accuracies)  # Section 5.2
        signed = lattice.occupancies(scores, weights)
        own = [reader.statistics(frames, signed.side(sign)) for sign in (1, -1)]
        sides = own if sides is None else [total + part for total, part in zip(sides, own)]
        expected, phones = expected + float(accuracy), phones + lattice.units(MPE)
    return *sides, expected / phones


def main(config: ConfigDict, workdir: pathlib.Path) -> tuple[float, float]:
    recogniser = jaxpmm.Recogniser(workdir / "spam")
    model, gaussians = recogniser.model, recogniser.model.mixtures.gaussians
    data = steps.with_lattices(model, steps.training_data(config, model, workdir / "cache"))

    numerator, denominator, before = statistics(model, data)
    ml = steps.statistics(model, data, pseudo=True)[0]
    floor = precision.variance_floor(ml, gaussians)
    gaussians, _ = discriminative.ebw_update(gaussians, numerator, denominator, floor, prior=ml, tau=50.0)  # 5.3, 5.4
    model = model.with_mixtures(gaussians=gaussians)

    recogniser.with_model(model).save(workdir / "by_hand")  # `jaxpmm decode --model` takes this folder.
    return before, statistics(model, data)[2]


if __name__ == "__main__":
    print("The criterion before and after:", *main(jaxpmm.load_config(sys.argv[1]), pathlib.Path(sys.argv[2])))
