"""The pass over the training lattices on the devices. They go up once, and their pairs' weights stay there."""

import itertools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, devices, threads, totals
from jaxpmm._src.arrays import Array
from jaxpmm._src.discriminative.criteria import Criterion
from jaxpmm._src.gaussians import device_pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.device_pairs import Tabled
from jaxpmm._src.lattices import sheaf
from jaxpmm._src.lattices.competition import Competition
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.sheaf import Sheaf
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import pairs_of
from jaxpmm._src.training.rows import held_rows, scored
from jaxpmm._src.training.shards import Held, Shard, Utterances, shards_of, utterances_of

if TYPE_CHECKING:
    from jaxpmm._src.training.lattice_pass import Lattices


def _sheaves(system: System, data: Data, lattices: "Lattices") -> Held:
    """Each shard's sheaf and its utterances' folds. The accuracies suit the step's criterion, and an MMI prior."""
    units = sorted({own.definition.unit for own in (lattices.options.build(), Criterion("mmi"))})
    shards, stack = shards_of(data), devices.Stacker()

    def single(pair: tuple[Lattice, Lattice]) -> Sheaf:
        return sheaf.single(Competition(*pair, system.tree.labels, system.loops), units)

    def of_shard(shard: Shard) -> tuple[Sheaf, np.ndarray]:
        found, parts = list(itertools.chain(*(lattices.store[chunk] for chunk in shard.chunks))), []
        for part, edge in zip(shard.parts, shard.edges):
            kept = [i for i in range(part.start, part.stop) if found[i] and lattices.keep(shard.items[i])]
            with backend.using("host"):  # Its few calls of JAX are too small to send away.
                each = list(threads.imap(single, [found[i] for i in kept]))
            parts.append(sheaf.joined(each, shard.offsets[kept] - edge, units))
        return stack(parts), shard.by_item(np.array([lattices.fold(item) for item in shard.items], np.int32))

    sources = shards, lattices.store, lattices.keep, lattices.options, system.loops.tobytes()
    return data.scratch.latest("sheaves", sources, lambda: Held(data, map(of_shard, shards)))


def weigh_kernel(
    model: Tabled,
    offsets: Array,
    rows: Array,
    utterances: Utterances,
    lattices: tuple[Sheaf, Array],
    criterion: Criterion,
    negligible: float,
    shape: tuple[int, int],
) -> tuple[Pairs, Array]:
    """The signed pairs, and `Weighed.totals`. Each fold's `offsets` [folds, M, F] make further states of one model."""
    (own, folds), (count, size, _) = lattices, offsets.shape
    members = jnp.where(model.members >= 0, model.members + size * jnp.arange(count)[:, None, None], -1)
    parameters, groups = jnp.concatenate(model.parameters + offsets), jnp.tile(model.groups, count)
    folded = model.replace(parameters=parameters, members=jnp.concatenate(members), groups=groups)
    states = own.pairs.states + len(model.members) * folds[utterances.owners[own.pairs.frames]]
    scores = device_pairs.scores(folded, rows, own.pairs._replace(states=states), shape)
    weights, objective = sheaf.weigh(criterion, own, scores)
    definition = criterion.definition
    units = own.references > 0 if definition.per_utterance else own.accuracies[definition.unit][own.references]
    signed = own.pairs._replace(weights=weights * (jnp.abs(weights) > negligible))
    return signed, jnp.stack([objective, units.sum(dtype=float)])


@devices.patiently
def weighed(system: System, data: Data, lattices: "Lattices", offsets: list[np.ndarray]) -> tuple[Held, np.ndarray]:
    model, rows = scored(system, data)
    folds = data.scratch.latest("held offsets", (offsets,), lambda: devices.replicated(np.stack(offsets)))
    tabled, parts = devices.replicated(Tabled.of(model)), []
    static = {"criterion": lattices.criterion, "negligible": lattices.options.negligible}

    def of_shard(*own: Array) -> Pairs:
        signed, part = devices.on_each(
            weigh_kernel, (tabled, folds), own, shape=tabled.batch_shape(own[0].shape[-1]), **static
        )
        parts.append(part)
        return signed

    each = map(of_shard, held_rows(data, rows), utterances_of(data), _sheaves(system, data, lattices))
    return Held(data, each, pairs_of), np.asarray(totals.summed(parts), float)
