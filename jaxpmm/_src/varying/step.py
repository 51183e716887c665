"""One step of the projections: the papers' rule, or any optax optimiser in its place.

An optimiser gives only the direction. Its rate is set on the first step, for B and Z separately,
so that the criterion should gain a chosen amount, and is then kept (Povey et al., "fMPE:
Discriminatively trained features for speech recognition", 2005).
"""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.varying.gradient import Gradient
from jaxpmm._src.varying.trajectory import Trajectory


@dataclasses.dataclass(frozen=True)
class StepOptions:
    """How the projections move.

    Attributes:
      name: "paper", or an optax optimiser such as "adam" or "sgd".
      shift_gain: What the first step of B should gain, to first order, as a share of `step`'s `headroom`.
        Zero holds B fixed.
      scale_gain: The same for Z, which overtrains sooner.
      smoothing: The papers' rule halves the step of a centroid seen on this many frames.
      decay: The fraction of each moving projection that a step takes away.
      arguments: Further arguments for the optax optimiser.
    """

    name: str = "paper"
    shift_gain: float = 0.18
    scale_gain: float = 0.09
    smoothing: float = 100.0
    decay: float = 0.0
    arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict)


class RateState(NamedTuple):
    """Each projection's learning rate, by name. It is zero until a step has set it."""

    rates: dict[str, Array]


def scale_by_agreement(smoothing: float) -> optax.GradientTransformationExtraArgs:
    """The papers' direction, `s (p - n) / (p + n)`, shrunk for centroids seen on few frames.

    Its update takes `magnitude`, which is p + n and is shaped like the parameters; `count` [C]; and
    `spread`, which gives each projection's s as a scalar or as [X d].
    """

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        count = extra["count"][:, None, None]
        trust = count / jnp.where(count > 0, count + smoothing, 1)

        def direction(gradient: Array, magnitude: Array, spread: Array) -> Array:
            return trust * spread * gradient / jnp.where(magnitude > 0, magnitude, 1)

        return jax.tree.map(direction, updates, extra["magnitude"], extra["spread"]), state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


def scale_to_gain(gains: Mapping[str, float]) -> optax.GradientTransformationExtraArgs:
    """Scales each projection's steps by the one rate that makes its first step gain `gains[name]`.

    Its update takes `slope`, the gradient of the criterion, shaped like the parameters.
    """

    def init(params: Any) -> RateState:
        return RateState({name: jnp.zeros((), jnp.float32) for name in params})

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        rates = {}
        for name, rate in state.rates.items():
            gain = jnp.sum(extra["slope"][name] * updates[name])
            rates[name] = jnp.where((rate == 0) & (gain > 0), gains[name] / jnp.where(gain > 0, gain, 1), rate)
        return {name: rates[name] * updates[name] for name in updates}, RateState(rates)

    return optax.GradientTransformationExtraArgs(init, update)


def _direction(options: StepOptions) -> optax.GradientTransformation:
    if options.name == "paper":
        return optax.chain(scale_by_agreement(options.smoothing), optax.scale(-1.0))
    factory = getattr(optax, options.name, None)
    if not inspect.isfunction(factory) or "learning_rate" not in inspect.signature(factory).parameters:
        raise InputError(f'the optimiser must be "paper" or one of optax\'s, such as "adam", not {options.name!r}')
    # A line search would cost a pass over the data for each trial, and the target gain sets the length anyway.
    fixed = {"linesearch": None} if "linesearch" in inspect.signature(factory).parameters else {}
    try:
        return factory(learning_rate=1.0, **fixed, **options.arguments)
    except TypeError as error:
        raise InputError(f"bad arguments for the optimiser {options.name!r}: {error}") from None


def make_optimiser(options: StepOptions) -> optax.GradientTransformationExtraArgs:
    """The optimiser for `step`. Its first state is `optimiser.init(trajectory.projections)`."""
    if min(options.shift_gain, options.scale_gain, options.smoothing) < 0 or not 0 <= options.decay < 1:
        raise InputError("the target gains and the smoothing must not be negative, and the decay must be in [0, 1)")
    gains = {"shift": options.shift_gain, "scale": options.scale_gain}
    decay = optax.add_decayed_weights(-options.decay, lambda params: {name: gains[name] > 0 for name in params})
    return optax.chain(_direction(options), scale_to_gain(gains), decay)


def step(
    trajectory: Trajectory,
    gradient: Gradient,
    state: optax.OptState | None,
    optimiser: optax.GradientTransformationExtraArgs,
    acoustic_scale: float = 1.0,
    headroom: float = 1.0,
) -> tuple[Trajectory, optax.OptState, Array]:
    """Moves the projections up the gradient.

    Args:
      trajectory: The present projections.
      gradient: Summed over the training set.
      state: From the step before, or None for the first.
      optimiser: From `make_optimiser`, or any optax transformation with a learning rate of its own.
      acoustic_scale: The factor that the weights of the discriminative pairs left out.
      headroom: The most that the criterion could still gain for each frame. A fixed target gain would
        ask for a ruinous step where the training errors are few.

    Returns:
      The new trajectory, the new state, and the gain to first order, as a share of the headroom.
    """
    optimiser = optax.with_extra_args_support(optimiser)
    parameters = jax.device_put(trajectory.projections)
    factor = acoustic_scale / (headroom * jnp.maximum(gradient.frames, 1))
    slope, magnitude = jax.tree.map(lambda a: factor * jnp.asarray(a), (gradient.total, gradient.magnitude))
    spread = {"shift": jnp.tile(trajectory.centroids.deviation, len(trajectory.options.contexts)), "scale": 1.0}
    updates, state = optimiser.update(
        jax.tree.map(jnp.negative, slope),  # optax minimises.
        optimiser.init(parameters) if state is None else state,
        parameters,
        slope=slope,
        magnitude=magnitude,
        count=jnp.asarray(gradient.count),
        spread={name: spread[name] for name in parameters},
    )
    gain = sum(jnp.sum(slope[name] * updates[name]) for name in parameters)
    moved: Any = optax.apply_updates(parameters, updates)
    return dataclasses.replace(trajectory, **moved), state, gain
