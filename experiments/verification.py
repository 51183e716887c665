"""Speaker verification on LibriSpeech, with diagonal and SPAM background models of equal size.

    python -m experiments.verification --root=LIBRISPEECH14 [--sets=dev,test] [--relevance=16]

The background models hear `train`. Each speaker of a set is enrolled on the start of each chapter in turn. A trial
is the start of a clip, against every enrolment but that of its own chapter.
"""

import functools
import itertools
import pathlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from absl import app, flags

import jaxpmm
from jaxpmm import verification
from jaxpmm._src import threads
from jaxpmm._src.arrays import padded, tiled
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.features import cepstra, context
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.report.tables import text_table
from jaxpmm._src.sound.audio import read_audio

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_SETS = flags.DEFINE_list("sets", "dev,test", "The sets to score.")
_RELEVANCE = flags.DEFINE_list("relevance", "16", "The relevance factors to try.")

_FEATURES, _RATE = cepstra.FeatureOptions(num_mel_bins=40, num_ceps=20), 16_000
_BACKGROUND_CLIPS, _ENROLMENT_CLIPS, _TRIAL_CLIPS = 4, 3, 8  # Of a training speaker; of a chapter; of a chapter.
_ENROLMENT_FRAMES, _TRIAL_SECONDS = 2000, 3
_COMPONENTS, _ORDER = 512, 16


def _frames(utterance: Utterance, seconds: int = 10) -> np.ndarray:
    """The louder frames of the start of a clip, with deltas, less their mean."""
    statics = cepstra.extract(read_audio(utterance, _RATE)[: seconds * _RATE], _RATE, _FEATURES)
    frames = context.splice(statics, 2) @ context.delta_matrix(statics.shape[1], 1).T
    frames = frames[statics[:, 0] > np.quantile(statics[:, 0], 0.25)]
    return np.asarray(frames - frames.mean(0), np.float32)


def _chapters(name: str) -> dict[tuple[str, ...], list[Utterance]]:
    utterances = read_inputs([pathlib.Path(_ROOT.value, name)])
    return {key: list(own) for key, own in itertools.groupby(utterances, lambda u: tuple(u.id.split("-")[:2]))}


def _backgrounds() -> dict[str, jaxpmm.Mixture]:
    by_speaker = {speaker: own[:_BACKGROUND_CLIPS] for (speaker, _), own in _chapters("train").items()}
    frames = np.concatenate(list(threads.imap(_frames, itertools.chain(*by_speaker.values()))))
    diagonal, d = jaxpmm.fit_mixture(frames, _COMPONENTS, iterations=20), frames.shape[1]
    components = (diagonal.num_parameters - _ORDER * d * (d + 1) // 2) // (1 + d + _ORDER)
    start = jaxpmm.fit_mixture(frames, components, iterations=14)
    spam = jaxpmm.fit_mixture(frames, family={"name": "spam", "order": _ORDER}, init=start, iterations=6)
    return {"diagonal": diagonal, "spam": spam}


class Trials(NamedTuple):
    """K enrolments and N clips, with the number of each one's speaker, and which pairs [N, K] are trials."""

    enrolments: list[np.ndarray]
    clips: list[np.ndarray]
    claimed: np.ndarray
    actual: np.ndarray
    used: np.ndarray

    @classmethod
    def of(cls, name: str) -> "Trials":
        chapters = _chapters(name)
        speakers = np.unique([speaker for speaker, _ in chapters], return_inverse=True)[1]
        heard = [np.concatenate(list(threads.imap(_frames, own[:_ENROLMENT_CLIPS]))) for own in chapters.values()]
        owners, clips = zip(*((i, u) for i, own in enumerate(chapters.values()) for u in own[-_TRIAL_CLIPS:]))
        frames = list(threads.imap(functools.partial(_frames, seconds=_TRIAL_SECONDS), clips))
        used = np.array(owners)[:, None] != np.arange(len(chapters))
        return cls([x[:_ENROLMENT_FRAMES] for x in heard], frames, speakers, speakers[list(owners)], used)

    def scores(self, background: verification.Background, relevance: float) -> np.ndarray:
        enrol, size = jax.jit(verification.enrol), _ENROLMENT_FRAMES
        means = [enrol(background, padded(x, size), relevance, np.arange(size) < len(x)) for x in self.enrolments]
        kernel = functools.partial(jax.jit(verification.log_likelihood_ratios), background, jax.numpy.stack(means))
        lengths = np.array([len(clip) for clip in self.clips])
        ratios = tiled(kernel, 1024, np.concatenate(self.clips))
        return np.add.reduceat(ratios, lengths.cumsum() - lengths) / lengths[:, None]

    def rate(self, scores: np.ndarray, speakers: Sequence[int] | np.ndarray) -> float:
        """The equal error rate over the clips of these speakers, who may repeat."""
        rows = np.concatenate([np.flatnonzero(self.actual == speaker) for speaker in speakers])
        same, used = self.actual[rows, None] == self.claimed, self.used[rows]
        return verification.equal_error_rate(scores[rows][same & used], scores[rows][~same & used])


@threads.single_blas
def main(_: list[str]) -> None:
    mixtures, rows = _backgrounds(), []
    for name in _SETS.value:
        trials = Trials.of(name)
        everyone, same = np.unique(trials.actual), trials.actual[:, None] == trials.claimed
        print(f"{name}: {len(everyone)} speakers, {(same & trials.used).sum()} targets, {(~same).sum()} impostors")
        draws = [everyone, *np.random.default_rng(0).choice(everyone, (200, len(everyone)))]
        for relevance in map(float, _RELEVANCE.value):
            rates = {}
            for family, mixture in mixtures.items():
                scores = trials.scores(verification.Background.of(mixture), relevance)
                rates[family] = np.array([trials.rate(scores, speakers) for speakers in draws])
                row = {"set": name, "relevance": relevance, "family": family, "parameters": mixture.num_parameters}
                figures = {"EER %": rates[family], "less the diagonal's": rates[family] - rates["diagonal"]}
                rows.append(row | {key: _interval(values) for key, values in figures.items()})
    print(text_table(rows), end="")


def _interval(values: np.ndarray) -> str:
    """The first value, and the middle 95% of the others."""
    return "{:.2f} ({:.2f} to {:.2f})".format(values[0], *np.quantile(values[1:], [0.025, 0.975]))


if __name__ == "__main__":
    app.run(main)
