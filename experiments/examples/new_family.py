"""A precision family of your own: banded precisions, in which each dimension interacts only with the next few.

    jaxpmm run --config=experiments/examples/new_family.py --workdir=work/demo

A family is a frozen dataclass whose fields are its options. Derived from `Superposition`, it needs only its basis
matrices and a start. Conjugate gradient then fits it, and every later step works on it.
"""

import dataclasses

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from jaxpmm import load_config, precision, step, system


@precision.register_family("banded")
@dataclasses.dataclass(frozen=True)
class Banded(precision.Superposition):
    """Each dimension interacts with the next `width`. The basis only carries the dimension."""

    width: int = 1

    def matrices(self, basis: jax.Array) -> jax.Array:
        eye = jnp.eye(len(basis), dtype=basis.dtype)
        pairs = jnp.concatenate([eye[: len(eye) - k, :, None] * eye[k:, None, :] for k in range(self.width + 1)])
        return pairs + pairs.mT

    def start(self, cluster: precision.Cluster, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A basis, and coefficients that make a positive definite precision of it: here the mean variances."""
        variances = jnp.diagonal(precision.within_covariance(cluster))
        basis = jnp.ones_like(variances)
        return basis, jnp.zeros(len(self.matrices(basis)), basis.dtype).at[: len(basis)].set(0.5 / variances)


def get_config() -> ConfigDict:
    config = load_config("demo")
    config.banded = step("family", family={"name": "banded", "width": 2})
    config.systems.banded = system("hlda", "banded")
    config.systems.banded_sat = system("banded", "sat_refit")
    config.systems.banded_sat_fmpe = system("banded_sat", "fmpe")
    config.schedule = ("hlda", "banded", "banded_sat", "banded_sat_fmpe")
    return config
