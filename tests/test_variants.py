"""Each criterion and each transform keeps its property plain, under jit and on a device, and is traced only once."""

import functools

import chex
import jax
import numpy as np
from absl.testing import parameterized

from jaxpmm import adaptation, discriminative, functional, precision

RNG = np.random.default_rng(0)
SOURCE, TARGET, WORD = np.array([[0, 0, 1, 1], [1, 1, 2, 2], [1, 2, 1, 3]])
OCCUPANCY = np.eye(4, dtype="f")[RNG.integers(4, size=200)]
FRAMES = (OCCUPANCY @ RNG.normal(0, 3, (4, 2)) + RNG.normal(size=(200, 2))).astype("f")


class Variants(chex.TestCase):
    def traced_once(self, function):
        chex.clear_trace_counter()
        jitted = self.variant.type == chex.ChexVariantType.WITH_JIT
        return self.variant(chex.assert_max_traces(function, n=1) if jitted else function)

    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    @parameterized.parameters("mpe", "smbr", "mmi", "mce")
    def test_a_step_along_the_weights_raises_the_criterion(self, name):
        def weigh(scores, reference):
            accuracies, words = np.array([1, 0, 1, 0], "f"), np.array([1, 1])
            lattice = discriminative.Competitors(SOURCE, TARGET, WORD, scores, accuracies, reference, words)
            return discriminative.arc_weights(discriminative.Criterion(name, mce_slope=1.0), lattice)

        weigh, scores, reference = self.traced_once(weigh), np.array([-1, -2, -3, -1], "f"), np.float32(-4)
        first = jax.device_get(weigh(scores, reference))
        chex.assert_shape([first.reference, first.objective], ())
        chex.assert_equal_shape([first.arcs, scores])
        np.testing.assert_allclose(first.arcs[:2].sum() + first.reference, 0, atol=1e-6)  # The two sides cancel.
        assert (
            weigh(scores + 0.1 * first.arcs, reference + np.float32(0.1 * first.reference)).objective > first.objective
        )

    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    @parameterized.parameters(("cmllr", -1), ("mllr", 1))
    def test_a_transform_finds_a_shift_of_the_frames(self, name, sign):
        stats = functional.diagonal_stats(FRAMES, OCCUPANCY)
        gaussians = precision.initialise(precision.Diagonal(), stats, np.eye(2, dtype="f") / 100)
        gather, estimate = (functools.partial(getattr(adaptation, x), gaussians) for x in (f"{name}_stats", name))
        adapt = self.traced_once(lambda frames: estimate(gather(frames, OCCUPANCY)))
        for shift in np.array([[1, -2], [0, 3]], "f"):
            chex.assert_trees_all_close(adapt(FRAMES + shift), np.column_stack([np.eye(2), sign * shift]), atol=0.03)
