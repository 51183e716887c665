"""Dividing an update's components among the processes, and among each one's threads."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpmm._src import backend, threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision.update import Info

Update = Callable[..., tuple[Gaussians, Info]]


def by_component(
    function: Update, gaussians: Gaussians, stats: dict[str, Stats], basis: bool, **settings: Any
) -> tuple[Gaussians, Info]:
    """`function(gaussians, **stats, **settings)`, shared out unless a basis or tied variances couple the components."""
    # One call factorises its matrices on one core, so a costly family's share is divided among threads too.
    calls = threads.count() if gaussians.family.costly and backend.on_cpu() else 1
    parts, size = cluster.size() * calls, len(gaussians.means)
    if parts == 1 or basis or gaussians.family.num_tied(gaussians.basis[0]):
        return jax.device_get(function(gaussians, **stats, **settings, basis=basis))
    gaussians, stats = jax.device_get((gaussians, stats))

    def one(index: np.ndarray) -> tuple[list[np.ndarray], Info]:
        own = {name: part.take(index % size).scaled(np.float32(index < size)) for name, part in stats.items()}
        new, info = jax.device_get(function(gaussians.take(index % size), **own, **settings))
        return [new.means, new.coefficients], info

    shares = np.arange(size + -size % parts).reshape(cluster.size(), calls, -1)[cluster.rank()]
    arrays, infos = zip(*threads.imap(one, shares))
    columns = zip(*itertools.chain(*cluster.gather(arrays)))
    means, coefficients = (np.concatenate(column)[:size] for column in columns)
    info = cluster.total(jax.tree.map(lambda *values: sum(values), *infos))
    return dataclasses.replace(gaussians, means=means, coefficients=coefficients), info
