"""From arrays through ML, MPE, SAT and fMPE, by the public pure functions alone.

    python -m experiments.examples.from_arrays

The speech is synthetic: each speaker distorts the frames of a few "phones", and each phone is one SPAM Gaussian.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm import adaptation, discriminative, functional, hmm, precision, varying

SPEAKERS, SEGMENTS, LENGTH, PHONES, DIMENSION, SCALE = 6, 150, 4, 5, 4, 0.3


def speech(seed: int) -> tuple[jax.Array, jax.Array]:
    """Frames [speakers, T, d], and the phone of each segment of LENGTH frames [speakers, segments]."""
    shared, rng = np.random.default_rng(0), np.random.default_rng(seed)
    means, roots = shared.normal(size=(PHONES, DIMENSION)), shared.normal(size=(PHONES, DIMENSION, DIMENSION)) * 0.7
    phones = rng.integers(PHONES, size=(SPEAKERS, SEGMENTS))
    labels = phones.repeat(LENGTH, 1)
    clean = means[labels] + np.einsum("stjk,stk->stj", roots[labels], rng.laplace(size=(*labels.shape, DIMENSION)))
    clean += 0.8 * np.roll(means[labels], LENGTH, 1)  # The phone before colours each one, which only fMPE can learn.
    voices = np.eye(DIMENSION, DIMENSION + 1) + rng.normal(size=(SPEAKERS, DIMENSION, DIMENSION + 1)) * 0.25
    return jax.vmap(adaptation.apply_transform)(jnp.asarray(voices), jnp.asarray(clean)), jnp.asarray(phones)


def mpe(log_densities: jax.Array, phones: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Signed occupancies [T, M] and the criterion, on a lattice in which any phone may fill any segment."""
    source = jnp.arange(len(phones)).repeat(PHONES)
    scores, right = SCALE * log_densities.reshape(-1, LENGTH, PHONES).sum(1), jax.nn.one_hot(phones, PHONES)
    weights, accuracy = discriminative.mpe_weights(source, source + 1, scores.ravel(), right.ravel())
    return weights.reshape(-1, PHONES).repeat(LENGTH, 0), accuracy / len(phones)


def main() -> dict[str, float]:
    by_speaker, phones = speech(1)
    frames, phones = jnp.concatenate(by_speaker), phones.ravel()
    occupancy, criteria = jax.nn.one_hot(phones.repeat(LENGTH), PHONES), {}

    def ml(frames: jax.Array) -> tuple[precision.Gaussians, jax.Array]:
        stats = functional.full_stats(frames, occupancy)
        floor = precision.variance_floor(stats)
        return precision.update(precision.initialise(precision.SPAM(order=5), stats, floor), stats, floor)[0], floor

    @jax.jit
    def ebw(gaussians: precision.Gaussians, frames: jax.Array, floor: jax.Array) -> precision.Gaussians:
        signed, _ = mpe(functional.log_densities(gaussians, frames), phones)
        sides = (functional.full_stats(frames, jnp.maximum(sign * signed, 0)) for sign in (1, -1))
        return discriminative.ebw_update(
            gaussians, *sides, floor, prior=functional.full_stats(frames, occupancy), tau=5
        )[0]

    for speaker_adaptive in (False, True):
        gaussians, floor = ml(frames)
        for _ in range(3 * speaker_adaptive):  # Each speaker's transform, and then the model on the transformed frames.
            stats = jax.vmap(adaptation.cmllr_stats, (None, 0, 0))(
                gaussians, by_speaker, occupancy.reshape(SPEAKERS, -1, PHONES)
            )
            transforms = jax.vmap(adaptation.cmllr, (None, 0))(gaussians, stats)
            frames = jnp.concatenate(jax.vmap(adaptation.apply_transform)(transforms, by_speaker))
            gaussians, floor = ml(frames)
        name = "SAT" if speaker_adaptive else "ML"
        criteria[name] = mpe(functional.log_densities(gaussians, frames), phones)[1]
        for _ in range(4):
            gaussians = ebw(gaussians, frames, floor)
        criteria[f"{name}, MPE"] = mpe(functional.log_densities(gaussians, frames), phones)[1]

    trajectory = varying.trajectory_of(gaussians)
    for _ in range(4):
        signed, _ = mpe(varying.log_densities(gaussians, trajectory, frames), phones)
        slope = varying.trajectory_gradient(gaussians, trajectory, frames, SCALE * signed)
        trajectory = varying.trajectory_step(trajectory, slope, gain=0.005)
    criteria["SAT, MPE, fMPE"] = mpe(varying.log_densities(gaussians, trajectory, frames), phones)[1]

    for name, value in criteria.items():
        print(f"{name}: expected training accuracy {value:.3f}")
    # At last, recognise one speaker: Viterbi through a loop of the phones.
    loop = hmm.Graph.from_matrix(np.full(PHONES, 1 / PHONES), 0.7 * np.eye(PHONES) + 0.3 / PHONES)
    size = SEGMENTS * LENGTH
    _, path = hmm.viterbi(loop, SCALE * varying.log_densities(gaussians, trajectory, frames[:size]))
    print("heard:", *itertools.islice((phone for phone, _ in itertools.groupby(path.tolist())), 20))
    return {name: float(value) for name, value in criteria.items()}


if __name__ == "__main__":
    main()
