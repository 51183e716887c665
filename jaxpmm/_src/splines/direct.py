"""Splines as pure functions, for frames [T, d] and occupancies [T, M] from anywhere."""

import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.splines import spline_scores, spline_update
from jaxpmm._src.splines import splines as spline_model
from jaxpmm._src.splines.splines import Splines


def spline_log_densities(gaussians: Gaussians, splines: Splines, frames: Array, conditioning: Array) -> Array:
    """log N(o_t) of diagonal Gaussians that vary with `conditioning` [T, d] or [T, 1], as [T, M]."""
    model = spline_model.curves(Mixtures.single(gaussians), splines)
    return spline_scores.component_scores(model, frames.T, spline_model.basis(splines, conditioning)).T


def flat_splines(gaussians: Gaussians, conditioning: Array, knots: int = 4) -> Splines:
    """Splines that change nothing yet, with knots over two deviations each way of a sample [T, d] or [T, 1]."""
    size, d = gaussians.means.shape
    places, density = (jnp.broadcast_to(x, (d, knots)) for x in spline_model.even_knots(conditioning, knots))
    return Splines(places, density / density[0].sum(), jnp.zeros((size, d, knots)), None, np.indices((size, d))[0])


def update_splines(
    gaussians: Gaussians,
    splines: Splines,
    frames: Array,
    conditioning: Array,
    numerator: Array,
    denominator: Array = 0.0,
    *,
    variances: bool = False,
    floor: Array = 1e-3,
    e: float = 2.0,
) -> tuple[Gaussians, Splines]:
    """One iteration of Yu et al. (2009): the mean splines, with `variances` those too, and then the Gaussians.

    The occupancies are [T, M]. With no denominator it is ML; with one, frames are damped by `e` times it.
    """
    size = len(gaussians.means)
    sides = jnp.stack(jnp.broadcast_arrays(numerator, denominator)).swapaxes(1, 2)
    copies = (jnp.broadcast_to(x, (size, *x.shape)) for x in (frames, conditioning))
    batch = spline_scores.Blocks(*copies, jnp.arange(size)[:, None])  # type: ignore[call-arg]

    def gather(function: spline_update.Gather, zeros: Array, *model: Array) -> spline_update.Sums:
        sums, log_likelihood = spline_update.add_blocks(function, zeros, *model, batch, sides, e)  # type: ignore[call-arg]
        return spline_update.Sums(sums, *sides.sum((1, 2)), log_likelihood)  # type: ignore[call-arg]

    mixtures, splines, _ = spline_update.three_steps(
        Mixtures.single(gaussians), splines, gather, floor, variances, 0.01, 1.0
    )
    return mixtures.gaussians, splines
