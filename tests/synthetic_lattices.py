"""Small synthetic lattices, and slow, plain ways to read them."""

import itertools

import numpy as np

from jaxpmm._src.hmm.labels import Labels
from jaxpmm._src.lattices.lattice import Lattice

NUM_STATES = 6
STEPS = (1, 2, 3, 3)  # Of each phone; the first is silence.


def _labels():
    # Phones share tied states, and the last two phones start on the same one.
    states = iter([0, 1, 2, 3, 4, 2, 3, 5, 1])
    rows = [(next(states), phone, 0, k, k == steps - 1) for phone, steps in enumerate(STEPS) for k in range(steps)]
    return Labels(*np.array(rows, np.int32).T.copy())


LABELS = _labels()


def build(times, arcs):
    """A lattice from arcs `(source, target, word, graph, acoustic, [(label, duration), ...])`."""
    arcs = sorted(arcs, key=lambda arc: arc[0])
    types = [np.int32] * 3 + [np.float32] * 2
    columns = [np.array([arc[i] for arc in arcs], kind) for i, kind in enumerate(types)]
    offsets = np.cumsum([0] + [len(arc[5]) for arc in arcs]).astype(np.int32)
    segments = np.array([segment for arc in arcs for segment in arc[5]], np.int32).reshape(-1, 2)
    return Lattice(np.array(times, np.int32), *columns, offsets, *segments.T.copy())


def sentences(*weighted, length=10):
    """Parallel paths from `(probability, words)`, each with its words evenly spaced."""
    frames = length * max(len(words) for _, words in weighted)
    end = 1 + sum(len(words) - 1 for _, words in weighted)
    times, arcs = [0], []
    for probability, words in weighted:
        bounds = np.linspace(0, frames, len(words) + 1).astype(int)
        nodes = [0, *range(len(times), len(times) + len(words) - 1), end]
        times += list(bounds[1:-1])
        for i, word in enumerate(words):
            graph = np.log(probability) if i == 0 else 0
            arcs.append((nodes[i], nodes[i + 1], word, graph, 0, [(0, bounds[i + 1] - bounds[i])]))
    return build([*times, frames], arcs)


def _arc(rng, source, target, frames, words):
    word = rng.integers(words + 1) if frames else 0
    phones = rng.integers(1, len(STEPS), rng.integers(1, 3)) if word else [0] * bool(frames)
    labels = [label for phone in phones for label in np.flatnonzero(LABELS.phone == phone)]
    durations = 1 + rng.multinomial(frames - len(labels), np.ones(len(labels)) / len(labels)) if frames else []
    return source, target, word, rng.normal(), 3 * rng.normal(), list(zip(labels, durations, strict=True))


def random_lattice(seed, nodes=7, extra=9, frames=42, words=3):
    """A chain with `extra` arcs across it. Times are multiples of 6, so some arcs have no frames."""
    rng = np.random.default_rng(seed)
    times = [0, *np.sort(6 * rng.integers(frames // 6 + 1, size=nodes - 2)), frames]
    links = list(itertools.pairwise(range(nodes))) + [
        np.sort(rng.choice(nodes, 2, replace=False)) for _ in range(extra)
    ]
    return build(times, [_arc(rng, a, b, times[b] - times[a], words) for a, b in links])


def all_paths(lattice, node=0):
    """Every complete path, as a list of arcs."""
    if node == len(lattice.times) - 1:
        return [[]]
    leaving = np.flatnonzero(lattice.source == node)
    return [[int(arc), *rest] for arc in leaving for rest in all_paths(lattice, lattice.target[arc])]


def incidence(lattice):
    """[paths, A], 1 where the path takes the arc."""
    return np.array([np.bincount(path, minlength=len(lattice.source)) for path in all_paths(lattice)], float)


def words_of(lattice, path):
    return tuple(int(word) for word in lattice.word[path] if word)


def segments_of(lattice, arc):
    """The `(label, start, end)` of each of the arc's segments."""
    rows = slice(lattice.offsets[arc], lattice.offsets[arc + 1])
    ends = lattice.times[lattice.source[arc]] + np.cumsum(lattice.durations[rows])
    return list(zip(lattice.labels[rows], ends - lattice.durations[rows], ends, strict=True))


def phones_of(lattice, arc):
    """The `(phone, start, end)` of each of the arc's phones."""
    segments = segments_of(lattice, arc)
    firsts = [(i, LABELS.phone[label], start) for i, (label, start, _) in enumerate(segments) if not LABELS.step[label]]
    return [(phone, start, segments[i + STEPS[phone] - 1][2]) for i, phone, start in firsts]


def contents(lattice, path):
    """All that a path holds, whatever its nodes and arcs are called."""
    return tuple((lattice.word[a], lattice.graph[a], lattice.acoustic[a], *segments_of(lattice, a)) for a in path)


def assert_well_formed(lattice):
    assert (lattice.source < lattice.target).all() and (np.diff(lattice.source) >= 0).all()
    assert incidence(lattice).any(axis=0).all()
    assert {0, *lattice.target} == set(range(len(lattice.times)))
    frames = np.diff(np.append(0, np.cumsum(lattice.durations))[lattice.offsets])
    np.testing.assert_array_equal(frames, lattice.times[lattice.target] - lattice.times[lattice.source])
    for name, array in lattice._asdict().items():
        assert array.dtype == (np.float32 if name in ("graph", "acoustic") else np.int32), name
