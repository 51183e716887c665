"""Each public transform is a maximum of the likelihood, as autodiff of the plain densities sees it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpmm import adaptation

METHODS = {
    "cmllr": (adaptation.cmllr_stats, adaptation.cmllr),
    "mllr": (adaptation.mllr_stats, adaptation.mllr),
    "variance": (adaptation.variance_stats, adaptation.mllr_variance),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_transform_is_a_maximum_under_jit_and_vmap(synthetic, name):
    gaussians, rng = synthetic.gaussians, np.random.default_rng(0)
    occupancy = np.eye(25, dtype="f")[rng.integers(24, size=(2, 300))] * rng.uniform(0.5, 1, (2, 300, 1)).astype("f")
    frames = (np.sign(occupancy) @ gaussians.means + rng.normal(0.3, 0.7, (2, 300, 4))).astype("f")
    gather, estimate = METHODS[name]

    def log_likelihood(transform, frames, occupancy):
        seen = adaptation.apply_transform(transform, frames) if name == "cmllr" else frames
        means = adaptation.apply_transform(transform, gaussians.means) if name == "mllr" else gaussians.means
        residuals = (seen[:, None] - means) @ (transform.T if name == "variance" else jnp.eye(4))
        jacobian = 0 if name == "mllr" else jnp.linalg.slogdet(transform[:, :4])[1]
        scores = jacobian - 0.5 * jnp.einsum("tmj,mjk,tmk->tm", residuals, synthetic.precisions, residuals)
        return (occupancy * scores).sum() / occupancy.sum()

    found = jax.jit(jax.vmap(lambda *speech: estimate(gaussians, gather(gaussians, *speech), sweeps=100)))(
        frames, occupancy
    )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))(found, frames, occupancy)
    chex.assert_trees_all_close(slopes, jnp.zeros_like(slopes), atol=0.01)
    assert (values > jax.vmap(log_likelihood, (None, 0, 0))(jnp.eye(*found.shape[1:]), frames, occupancy)).all()


def test_cmllr_undoes_a_shift_of_the_frames_to_first_order(structured):
    occupancy = np.eye(25, dtype="f")[np.arange(200) % 24]
    frames = occupancy @ structured.gaussians.means + np.random.default_rng(0).normal(size=(200, 4)).astype("f")

    def bias(shift):
        stats = adaptation.cmllr_stats(structured.gaussians, frames + shift, occupancy)
        return adaptation.cmllr(structured.gaussians, stats, "bias")[:, -1]

    chex.assert_trees_all_close(jax.jit(jax.jacrev(bias))(jnp.zeros(4)), -jnp.eye(4), atol=0.01)
