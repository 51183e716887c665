"""A step of your own: prune the Gaussians that few frames support, and train the rest again.

    jaxpmm run --config=experiments/examples/new_step.py --workdir=work/demo

A step takes a system, the data and its options, and returns a system and a report. The run adds the cache, the
processes and the scoring around it. Edit this file, and the step and its descendants run again.
"""

import dataclasses

import numpy as np
from ml_collections import ConfigDict

from jaxpmm import load_config, step, steps, system


@dataclasses.dataclass(frozen=True)
class PruneOptions:
    """The lightest `share` of the Gaussians goes, but each state keeps its heaviest."""

    share: float = 0.25
    iterations: int = 3


@steps.register_step("prune", PruneOptions)
def prune(model: steps.System, data: steps.Data, options: PruneOptions) -> tuple[steps.System, steps.Report]:
    counts, states = steps.statistics(model, data)[0].count, model.mixtures.states
    heaviest = np.zeros(model.mixtures.num_states)
    np.maximum.at(heaviest, states, counts)
    kept = (counts > np.quantile(counts, options.share)) | (counts == heaviest[states])
    model = model.with_mixtures(log_weights=np.where(kept, model.mixtures.log_weights, -np.inf))
    report = steps.Report()
    for _ in range(options.iterations):
        model, iteration = steps.iterate(model, data)
        report = report.add("log_likelihood", iteration.log_likelihood, iteration.detail)
    return model, report.leaving(steps.realigned(model, data))


def get_config() -> ConfigDict:
    config = load_config("demo")
    config.prune = step("prune")
    config.systems.pruned = system("hlda", "prune")
    config.systems.pruned_mpe = system("pruned", "mpe")
    config.schedule = ("hlda", "pruned", "pruned_mpe")
    return config
