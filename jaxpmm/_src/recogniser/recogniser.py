"""A trained system as its user meets it: load it once, then decode, align and adapt."""

import dataclasses
import functools
import os
import pathlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.data.arpa import read_arpa
from jaxpmm._src.data.conditioning import read_conditioning
from jaxpmm._src.data.inputs import read_inputs
from jaxpmm._src.data.problems import listing
from jaxpmm._src.data.timed import Transcript
from jaxpmm._src.data.types import Lexicon, NGram, Utterance
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.scorer import Scorer, best_frame_scores
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.lattices import lattice_formats, paths
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.rescore_language import LanguageRescorer
from jaxpmm._src.recogniser import batches, finders, outputs, passes, transcripts
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.formats import FORMAT, MODEL_FILE
from jaxpmm._src.recogniser.front import Conditioning, Voice
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.system import Combination, Model, Speaker, System, branches_of

Path = str | os.PathLike[str]
Inputs = Path | Sequence[Path]


class Speakers:
    """What a recogniser has learnt of some speakers: their normalisation, warp and transforms."""

    def __init__(self, model: str, known: dict[str, tuple[Voice, Speaker]]):
        self._model, self._known = model, known

    @property
    def names(self) -> list[str]:
        return list(self._known)

    def save(self, path: Path) -> None:
        FORMAT.save(pathlib.Path(path), {"model": self._model, "speakers": self._known})

    @classmethod
    def load(cls, path: Path) -> "Speakers":
        stored = FORMAT.load(pathlib.Path(path))
        if not isinstance(stored, dict) or "speakers" not in stored:
            raise InputError("holds no saved speakers", path)
        return cls(stored["model"], stored["speakers"])

    def _matching(self, model: str, utterances: Sequence[Utterance]) -> dict[str, tuple[Voice, Speaker]]:
        """Speakers match by name; one saved speaker also serves one speaker of any name."""
        if model != self._model:
            raise InputError("the saved speakers were adapted with another model; adapt again with this one")
        names = list(dict.fromkeys(utterance.speaker for utterance in utterances))
        if len(names) == len(self._known) == 1:
            return dict(zip(names, self._known.values()))
        if new := [name for name in names if name not in self._known]:
            logging.warning("these speakers were not saved, and are adapted to afresh: %s", listing(new))
        return {name: self._known[name] for name in names if name in self._known}


class Recogniser:
    """The system in a folder that `run` made.

    The methods take audio files, folders of audio in which each subfolder is a speaker, or Kaldi
    data directories. They share these arguments:

      channel: The audio channel to read, from 0. The default mixes them.
      allow_pipes: Whether a wav.scp may hold shell commands.
      conditioning: For a spline model trained on the user's own values: those, by utterance id, or their file.

    Args:
      folder: `WORKDIR/SYSTEM`, or a copy of it.
      beam: The search beam, if not the system's own.
      max_active: The cap on active states, if not the system's own.
    """

    def __init__(self, folder: Path, *, beam: float | None = None, max_active: int | None = None):
        folder = pathlib.Path(folder)
        if not (folder / MODEL_FILE).is_file():
            inside = sorted(path.parent.name for path in folder.glob(f"*/{MODEL_FILE}"))
            raise InputError(
                f"is not a system's folder: it has no {MODEL_FILE}"
                + f"; choose one of {listing(inside)} in it" * bool(inside),
                folder,
            )
        stored = FORMAT.load(folder / MODEL_FILE)
        if (
            not isinstance(stored, dict)
            or not isinstance(stored.get("model"), System | Combination)
            or not isinstance(stored.get("lm"), NGram)
        ):
            raise InputError("holds no recogniser", folder / MODEL_FILE)
        changes: dict[str, Any] = {
            name: value for name, value in {"beam": beam, "max_active": max_active}.items() if value is not None
        }
        branches = tuple(
            b.replace(search=dataclasses.replace(b.search, **changes)) for b in branches_of(stored["model"])
        )
        combined = isinstance(stored["model"], Combination)
        self._model: Model = dataclasses.replace(stored["model"], branches=branches) if combined else branches[0]
        self._system, self._graphs = branches[0], Graphs(stored["lm"], folder)

    @functools.cached_property
    def _key(self) -> str:
        return FORMAT.digest(self._system.projection, self._system.mixtures)

    def _batches(
        self,
        utterances: list[Utterance],
        conditioning: Conditioning | Path | None,
        voices: dict[str, Voice],
        whole: bool,
    ) -> Iterator[Batch]:
        if isinstance(conditioning, str | os.PathLike):
            conditioning = read_conditioning(conditioning, [utterance.id for utterance in utterances])
        return (Batch(group, self._system.front, voices, conditioning, whole) for group in batches.grouped(utterances))

    def _adapted(self, batch: Batch, known: dict[str, Speaker]) -> dict[str, Speaker]:
        speech = batch.speech.of_speakers([name for name in batch.speech.by_speaker if name not in known])
        return passes.adapt(self._system, speech, finders.decoding(self._graphs)) | known

    @threads.single_blas
    def adapt(
        self,
        inputs: Inputs,
        *,
        channel: int | None = None,
        allow_pipes: bool = False,
        conditioning: Conditioning | Path | None = None,
    ) -> Speakers:
        """Learns the speakers of the inputs, without transcripts, for later calls of `decode`."""
        known: dict[str, tuple[Voice, Speaker]] = {}
        for batch in self._batches(
            read_inputs(_listed(inputs), allow_pipes=allow_pipes, channel=channel), conditioning, {}, False
        ):
            known |= {name: (batch.voices[name], speaker) for name, speaker in self._adapted(batch, {}).items()}
        return Speakers(self._key, known)

    @threads.single_blas
    def decode(
        self,
        inputs: Inputs,
        *,
        speakers: Speakers | None = None,
        lm: Path | None = None,
        on_lattice: Callable[[str, str], None] | None = None,
        lattice_format: str = "slf",
        channel: int | None = None,
        allow_pipes: bool = False,
        conditioning: Conditioning | Path | None = None,
    ) -> list[Transcript]:
        """Transcribes every utterance, with all the system's passes. One that cannot be read has a `problem`.

        Args:
          inputs: See the class.
          speakers: From `adapt`. These speakers need no further passes, however little they say.
          lm: An ARPA language model with which to rescore the lattices.
          on_lattice: Called with each utterance's id and its lattice, as text.
          lattice_format: "slf" for HTK's, or "kaldi", whose words are indices into `vocabulary`.
        """
        require_one_of("lattice_format", lattice_format, ("slf", "kaldi"))
        utterances = read_inputs(_listed(inputs), allow_pipes=allow_pipes, channel=channel)
        known = speakers._matching(self._key, utterances) if speakers else {}
        lexicon: Lexicon = dict.fromkeys(self.vocabulary[2:], ())
        rescorer = LanguageRescorer(self.vocabulary, self._graphs.lm, read_arpa(lm, lexicon)) if lm else None
        done = []
        for batch in self._batches(utterances, conditioning, {name: pair[0] for name, pair in known.items()}, False):
            adapted = self._adapted(batch, {name: pair[1] for name, pair in known.items()})
            found = outputs.search(self._model, batch.speech, finders.decoding(self._graphs), adapted)
            if rescorer:
                found = [tuple(h._replace(lattice=h.lattice and rescorer(h.lattice)) for h in row) for row in found]
            done += self._transcripts(batch, found)
            for i, utterance in enumerate(batch.utterances if on_lattice else ()):
                own = [row[0] for (owner, _, _), row in zip(batch.pieces, found) if owner == i and row[0].lattice]
                if own and on_lattice:
                    joined = paths.concatenate([h.lattice for h in own if h.lattice])
                    on_lattice(utterance.id, _lattice_text(joined, own[0].system, utterance.id, lattice_format))
        return done

    def _transcripts(self, batch: Batch, found: list[tuple[Hypothesis, ...]]) -> list[Transcript]:
        done = [transcripts.empty(self._system, *pair) for pair in zip(batch.utterances, batch.extracted)]
        said = threads.imap(functools.partial(outputs.words, self._model), found)
        for (i, start, _), hypotheses, words in zip(batch.pieces, found, said):
            confidences = self._model.calibration([word.posterior for word in words]).tolist()
            words = [word._replace(posterior=confidence) for word, confidence in zip(words, confidences)]
            spans = transcripts.word_spans(self._system, batch.utterances[i], words, start)
            phones = transcripts.phone_spans(batch.utterances[i], hypotheses[0], start)
            done[i] = dataclasses.replace(done[i], words=done[i].words + spans, phones=done[i].phones + phones)
        return done

    @threads.single_blas
    def align(
        self,
        inputs: Inputs,
        *,
        channel: int | None = None,
        allow_pipes: bool = False,
        conditioning: Conditioning | Path | None = None,
    ) -> list[Transcript]:
        """Times the words and phones of each utterance's transcript, after adapting to its speaker.

        The lower a transcript's `fit`, the likelier it is that its words are wrong.
        """
        lexicon: Lexicon = dict.fromkeys(self.vocabulary[2:], ())
        utterances = read_inputs(
            _listed(inputs), transcripts=True, lexicon=lexicon, allow_pipes=allow_pipes, channel=channel
        )
        if unknown := sorted({word for u in utterances for word in u.words or () if word not in lexicon}):
            logging.warning(
                "%d word(s) are not in the lexicon, and are aligned as garbage: %s", len(unknown), listing(unknown)
            )
        done = []
        for batch in self._batches(utterances, conditioning, {}, True):
            finder, free = finders.aligning([u.words or () for u in batch.utterances]), np.zeros(len(batch.utterances))

            def measuring(
                system: System, options: SearchOptions, finder: finders.Finder = finder, free: np.ndarray = free
            ) -> finders.Find:
                find = finder(system, options)

                def both(i: int, scorer: Scorer) -> Lattice | None:
                    free[i] = best_frame_scores(scorer)
                    return find(i, scorer)

                return both

            speakers = passes.adapt(self._system, batch.speech, finder)
            found = passes.run(self._system, batch.speech, speakers, measuring, self._system.search)
            done += [transcripts.aligned(*row) for row in zip(batch.utterances, batch.extracted, found, free)]
        return done

    @property
    def vocabulary(self) -> tuple[str, ...]:
        """The words, after two that stand for no word and for garbage."""
        return self._system.dictionary.words


def _listed(inputs: Inputs) -> Sequence[Path]:
    return [inputs] if isinstance(inputs, str | os.PathLike) else inputs


def _lattice_text(lattice: Lattice, system: System, name: str, form: str) -> str:
    if form == "kaldi":
        return lattice_formats.to_kaldi_text(lattice, name)
    names = system.dictionary.words, system.dictionary.phones
    return lattice_formats.to_slf(
        lattice, *names, system.tree.labels, system.front.frame_shift, name, system.search.scales
    )
