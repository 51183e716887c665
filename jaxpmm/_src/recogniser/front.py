"""From a speaker's utterances to normalised static features."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpmm._src import progress, threads
from jaxpmm._src.corpora import archives
from jaxpmm._src.encoders.encoder import Encoder
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.features import cepstra
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.features.normalise import Normaliser
from jaxpmm._src.features.perturb import change_speed
from jaxpmm._src.features.zeros import Clock, without_zeros
from jaxpmm._src.recogniser import vtln
from jaxpmm._src.recogniser.priors import Priors
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound.audio import read_audio

# For each utterance: one value, a value for each frame [T], or one for each frame and dimension [T, d].
Conditioning = Mapping[str, float | np.ndarray]


@dataclasses.dataclass(frozen=True)
class FrontOptions:
    """How static features are normalised.

    Attributes:
      normalise: "none", "mean", "variance" or "gaussianise".
      per: "speaker" or "utterance".
      vtln: Whether to warp each speaker's frequency axis by maximum likelihood.
    """

    normalise: str = "mean"
    per: str = "speaker"
    vtln: bool = False

    def __post_init__(self) -> None:
        require_one_of("normalise", self.normalise, ("none", "mean", "variance", "gaussianise"))
        require_one_of("per", self.per, ("speaker", "utterance"))


class Extracted(NamedTuple):
    """An utterance's frames, or none if it has a `problem`; the `clock` of their times; and its audio's `seconds`."""

    frames: np.ndarray
    problem: str | None = None
    clock: Clock = Clock()
    seconds: float = 0.0


class Voice(NamedTuple):
    """What a front end measures of a speaker. There is no `normaliser` if each utterance has its own."""

    warp: float
    normaliser: Normaliser | None


@dataclasses.dataclass(frozen=True, eq=False)
class FrontEnd:
    """A trained front end.

    Attributes:
      features: How samples become static features.
      options: How those are normalised.
      sample_rate: Audio is resampled to this.
      warper: The model that chooses a speaker's warp, with VTLN.
      external: The dimension of features that the user made elsewhere; 0 if they come from audio.
      given: The columns of conditioning values that the user supplies with each utterance.
      priors: They draw the warp and normalisation of a speaker who says little toward the training speakers'.
      encoder: The pretrained encoder that it needs, if any.
    """

    features: FeatureOptions
    options: FrontOptions
    sample_rate: int
    warper: vtln.Warper | None = None
    external: int = 0
    given: int = 0
    priors: Priors | None = None
    encoder: Encoder | None = None

    @property
    def dimension(self) -> int:
        """The first columns, which are normalised: the cepstra, or the user's features."""
        return self.external or cepstra.static_dim(self.features)

    @property
    def observed(self) -> int:
        """Those and an encoder's. Conditioning columns follow them."""
        return self.dimension + (self.encoder.width if self.encoder else 0)

    @property
    def width(self) -> int:
        return self.observed + (0 if self.external else cepstra.snr_dim(self.features)) + self.given

    @property
    def frame_shift(self) -> float:
        return self.features.frame_shift_ms / 1000

    def encoded(self, statics: np.ndarray) -> np.ndarray:
        """The columns of its output that an encoder gave."""
        return statics[:, self.dimension : self.observed]

    def conditioning(self, statics: np.ndarray) -> np.ndarray:
        """The columns of its output that condition splines: the user's values or else the SNR."""
        return statics[:, -self.given :] if self.given else statics[:, self.observed :]

    def equals(self, other: "FrontEnd") -> bool:
        same_warper = np.array_equal(self.warper or (), other.warper or ())
        return same_warper and all(
            getattr(self, name) == getattr(other, name) for name in ("features", "options", "sample_rate", "encoder")
        )

    def _samples(self, utterance: Utterance) -> np.ndarray:
        return without_zeros(read_audio(utterance, self.sample_rate), self.sample_rate)[0]

    def warped(self, utterances: Iterable[Utterance], speed: float = 1.0) -> np.ndarray:
        """The start of a speaker's speech under every warp that it may choose, [W, T, s]."""
        warps = vtln.WARPS if self.options.vtln else (1.0,)
        parts = [np.zeros((len(warps), 0, self.dimension), np.float32)]
        for utterance in utterances:
            try:
                samples = self._samples(utterance)[: vtln.SECONDS * self.sample_rate]
            except InputError:
                continue  # It is reported when its own features are made.
            warped = cepstra.extract_warped(change_speed(samples, speed), self.sample_rate, self.features, warps)
            parts.append(warped[..., : self.dimension])
            if sum(part.shape[1] for part in parts) * self.frame_shift >= vtln.SECONDS:
                break
        return np.concatenate(parts, 1)

    def _warp(self, utterances: Sequence[Utterance], speed: float) -> float:
        if self.warper is None:
            return 1.0
        warped = self.warped(utterances, speed)
        return self.priors.chosen(self.warper, warped) if self.priors else self.warper.choose(warped)

    def _normaliser(self, utterances: Sequence[np.ndarray]) -> Normaliser:
        method = self.options.normalise
        own = Normaliser.fit([frames[:, : self.dimension] for frames in utterances], method)
        return self.priors.normaliser(own, sum(map(len, utterances)), method) if self.priors else own

    def _read(self, utterance: Utterance, speeds: Sequence[float], warps: Sequence[float]) -> list[Extracted]:
        if (utterance.kind == "features") != bool(self.external):
            ours = (
                f"features of dimension {self.external} made elsewhere"
                if self.external
                else f"audio, as {self.features.kind}"
            )
            theirs = "audio" if self.external else f"features of dimension {archives.read_features(utterance).shape[1]}"
            raise InputError(
                f"holds {theirs}, but the model was trained on {ours} ({self.dimension} static features)",
                utterance.source,
            )
        try:
            data = archives.read_features(utterance) if self.external else read_audio(utterance, self.sample_rate)
            if not np.isfinite(data.sum()):
                raise InputError("holds values that are not numbers", utterance.source)
        except InputError as error:
            width = self.external or self.dimension + cepstra.snr_dim(self.features)
            return [Extracted(np.zeros((0, width), np.float32), str(error))] * len(speeds)
        if self.external:
            if data.shape[1] != self.external:
                raise InputError(
                    f"has features of dimension {data.shape[1]}, but the model's is {self.external}", utterance.source
                )
            made, clock, seconds = [data] * len(speeds), Clock(), len(data) * self.frame_shift
        else:
            seconds = len(data) / self.sample_rate
            data, clock = without_zeros(data, self.sample_rate)
            copies = (change_speed(data, speed) for speed in speeds)
            made = [cepstra.extract(own, self.sample_rate, self.features, warp) for own, warp in zip(copies, warps)]
        cause = f"{utterance.source}: is {'digital silence' if clock.joins else 'shorter than one frame'}"
        return [Extracted(x, None if len(x) else cause, clock, seconds) for x in made]

    def plain(self, utterance: Utterance) -> Extracted:
        """An utterance's features, with no warp, no normalisation and no encoder."""
        return self._read(utterance, (1.0,), (1.0,))[0]

    def _conditioned(self, utterance: Utterance, frames: np.ndarray, conditioning: Conditioning | None) -> np.ndarray:
        if not self.given:
            return frames
        if conditioning is None or utterance.id not in conditioning:
            raise InputError(f"the model needs a conditioning value for {utterance.id}, and none was given")
        values = np.asarray(conditioning[utterance.id], np.float32)
        values = values.reshape(len(values) if values.ndim else 1, -1)
        if values.shape[1] != self.given:
            raise InputError(
                f"{utterance.id} has {values.shape[1]} conditioning columns, but the model has {self.given}"
            )
        # Values follow the utterance's own clock, which a change of speed stretches.
        return np.column_stack([frames, values[np.arange(len(frames)) * len(values) // max(len(frames), 1)]])

    def normalised(
        self,
        utterances: Sequence[Utterance],
        speeds: Sequence[float] = (1.0,),
        conditioning: Conditioning | None = None,
        voice: Voice | None = None,
    ) -> list[tuple[Voice, list[Extracted]]]:
        """One speaker's features at each speed, but for an encoder's. Each speed has its own voice, unless given."""
        warps = [voice.warp if voice else self._warp(utterances, speed) for speed in speeds]
        read = threads.imap(lambda utterance: self._read(utterance, speeds, warps), utterances)
        d, copies = self.dimension, []
        for warp, copy in zip(warps, zip(*read)):
            shared = self._normaliser([x.frames for x in copy]) if self.options.per == "speaker" else None
            own, done = voice or Voice(warp, shared), []
            for utterance, found in zip(utterances, copy):
                normaliser = own.normaliser or self._normaliser([found.frames])
                frames = np.column_stack([normaliser(found.frames[:, :d]), found.frames[:, d:]]).astype(np.float32)
                done.append(found._replace(frames=self._conditioned(utterance, frames, conditioning)))
            copies.append((own, done))
        return copies

    def completed(
        self, utterances: Sequence[Utterance], speed: float, normalised: Sequence[Extracted]
    ) -> Iterable[Extracted]:
        """Those features with an encoder's, if any. These are large, so each is made when it is wanted."""
        if (encoder := self.encoder) is None:
            return normalised

        def one(job: tuple[Utterance, Extracted]) -> Extracted:
            (utterance, found), rate, d = job, self.sample_rate, self.dimension
            samples = np.zeros(0) if found.problem else change_speed(self._samples(utterance), speed)
            more = encoder.columns(samples, rate, self.features.framing(rate))
            return found._replace(frames=np.column_stack([found.frames[:, :d], more, found.frames[:, d:]]))

        return progress.bar(threads.imap(one, zip(utterances, normalised)), "encoder", len(utterances))

    def extract(
        self, utterances: Sequence[Utterance], conditioning: Conditioning | None = None, voice: Voice | None = None
    ) -> tuple[Voice, list[Extracted]]:
        """One speaker's voice, unless it is given, and all of their features."""
        ((voice, found),) = self.normalised(utterances, (1.0,), conditioning, voice)
        return voice, list(self.completed(utterances, 1.0, found))
