"""k-means on a sample of the frames, to give EM its start."""

import numpy as np

_REFINEMENTS = 10


def _distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Squared distances, [centres, points]."""
    squares = np.einsum("nd,nd->n", points, points)
    return np.maximum(squares - 2 * centres @ points.T + np.einsum("kd,kd->k", centres, centres)[:, None], 0)


def cluster(points: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Greedy k-means++ and a few Lloyd steps: the centres [count, d], and each point's nearest.

    With fewer distinct points than centres, some centres coincide.
    """
    chosen = [rng.integers(len(points))]
    nearest = _distances(points, points[chosen])[0]
    for _ in range(count - 1):
        odds = nearest + 1e-30
        candidates = rng.choice(len(points), 2 + int(np.log(count)), p=odds / odds.sum())
        options = np.minimum(nearest, _distances(points, points[candidates]))
        best = options.sum(1).argmin()
        chosen.append(candidates[best])
        nearest = options[best]
    centres = points[chosen]
    for _ in range(_REFINEMENTS):
        owners = _distances(points, centres).argmin(0)
        for owner in np.unique(owners):
            centres[owner] = points[owners == owner].mean(0)
    return centres, owners


def nested(points: np.ndarray, states: int, components: int, rng: np.random.Generator) -> np.ndarray:
    """Clusters points [N, d] into states, and each state's into components: [states, components, d]."""
    centres, owners = cluster(points, states, rng)
    members = [points[owners == state] if (owners == state).any() else centres[[state]] for state in range(states)]
    return np.stack([cluster(own, components, rng)[0] for own in members])
