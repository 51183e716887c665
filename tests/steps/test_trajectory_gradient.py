"""The step of fMPE and pMPE follows the criterion that it logs: finite differences through the recipe's own passes."""

import numpy as np
import pytest

from jaxpmm._src.steps import time_varying
from jaxpmm._src.training import lattice_pass, ml
from jaxpmm._src.training.rows import rows_of, survivors
from jaxpmm.varying import TrajectoryOptions


# The complete gradient holds the components' posteriors fixed, so it is exact for one Gaussian a state.
@pytest.mark.parametrize(("parent", "complete", "offsets"), [("hlda", False, False), ("single", True, True)])
def test_the_gradient_is_that_of_the_logged_criterion(lab, tmp_path, parent, complete, offsets):
    system, data = lab.resumed(parent, tmp_path)
    form = TrajectoryOptions(offset_features=offsets)
    options = time_varying.TrajectoryTrainingOptions(scale=True, folds=2, negligible=0.0, centroids=8, trajectory=form)
    start, floor = time_varying._start(system, data, options), ml.model_floor(system, data, 1e-3)
    lattices = lattice_pass.lattices_for(system, data, options)
    inputs = rows_of(system, data)

    def weighed(**projections):
        moved = system.then(start.replace(**projections))
        moved = time_varying._static_update(moved, data, floor, False) if complete else moved
        return moved, lattice_pass.weigh(moved, data, lattices)

    moved, first = weighed()
    known, through = survivors(data, start, inputs), floor if complete else None
    slope = time_varying._gradient(moved, data, inputs, known, lattices, first.signed, through, False)
    for name, total in slope.total.items():
        # Along a gradient that is wrong, the criterion would not rise as fast as that gradient says.
        step = (0.5 / options.acoustic_scale * total / np.square(total).sum()).astype(np.float32)
        higher, lower = (weighed(**{name: sign * step})[1].totals[0] for sign in (1, -1))
        assert higher - lower == pytest.approx(1, abs=0.02), name
