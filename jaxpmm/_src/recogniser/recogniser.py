"""A trained system as its user meets it: load it once, then decode, align and adapt."""

import collections
import contextlib
import copy
import dataclasses
import functools
import os
import pathlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import soundfile

from jaxpmm._src import kernel_cache, threads
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.corpora.inputs import read_for_aligning, read_inputs
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.language import ngram
from jaxpmm._src.language.lexicon import read_lexicon
from jaxpmm._src.lattices import lattice_formats, paths
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.recogniser import batches, finders, outputs, passes, transcripts
from jaxpmm._src.recogniser.batches import Batch
from jaxpmm._src.recogniser.combination import Combination, branches_of, with_branches
from jaxpmm._src.recogniser.files import ENGLISH, MODEL_FILE, folder_of
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning, Voice
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.refinements import Adaptation
from jaxpmm._src.recogniser.speaker import Speaker
from jaxpmm._src.recogniser.speakers import Speakers
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.recogniser.voices import by_voice, rejoined, whole_of
from jaxpmm._src.records.problems import listing
from jaxpmm._src.records.timed import Transcript
from jaxpmm._src.records.types import NGram, Utterance
from jaxpmm._src.texts.spelling import Speller
from jaxpmm._src.writer import Writer

if TYPE_CHECKING:
    from jaxpmm._src.recogniser.aligner import Aligner

Path = str | os.PathLike[str]
Inputs = Path | Sequence[Path] | np.ndarray


class Recogniser:
    """The system in a folder that `run` made.

    The methods take audio files, folders of audio in which each subfolder is a speaker, or Kaldi
    data directories. They also take one recording as an array [samples] or [samples, channels], of floats
    within ±1 or of integers. They share these arguments:

      sample_rate: That of an array.
      channel: The audio channel to read, from 0. The default mixes them.
      allow_pipes: Whether a wav.scp may hold shell commands.
      conditioning: For a spline model trained on the user's own values: those, by utterance id, or their file.
      voices: For `decode` and `adapt`. By default, the voices of files that lie in no speaker's subfolder are told
        apart, and each is then a speaker. True does that for every speaker, and a recording with several comes back
        as its turns. False never does.

    Args:
      folder: `WORKDIR/SYSTEM`, or a copy of it. "english" names the aligner that ships with the package.
      beam: The search beam, if not the system's own.
      max_active: The cap on active states, if not the system's own. Either also limits the passes that adapt.
      lexicon: A file of further words, or of other pronunciations for the system's own, in the system's phones.
      encoder: The folder or the name of the system's pretrained encoder, if it is not where it was in training.
    """

    def __init__(
        self,
        folder: Path,
        *,
        beam: float | None = None,
        max_active: int | None = None,
        lexicon: Path | None = None,
        encoder: Path | None = None,
    ):
        folder = folder_of(folder)
        if not (folder / MODEL_FILE).is_file():
            inside = sorted(path.parent.name for path in folder.glob(f"*/{MODEL_FILE}"))
            raise InputError(
                f"is not a system's folder: it has no {MODEL_FILE}"
                + f"; choose one of {listing(inside)} in it" * bool(inside),
                folder,
            )
        kernel_cache.refresh()
        self._is_english = folder == ENGLISH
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
        branches = tuple(_with_width(branch, changes) for branch in branches_of(stored["model"]))
        lm = stored["lm"]
        if encoder is not None:
            if not any(branch.front.encoder for branch in branches):
                raise InputError("was trained with no encoder", folder)
            branches = tuple(branch.with_encoder(os.fspath(encoder)) for branch in branches)
        for needed in filter(None, (branch.front.encoder for branch in branches)):
            needed.loaded()
        if lexicon is not None:
            speller, own = Speller(branches[0].dictionary.words), branches[0].dictionary.index
            words = {speller.find(word) or word: entries for word, entries in read_lexicon(lexicon).items()}
            try:
                branches, lm = (
                    tuple(branch.with_words(words) for branch in branches),
                    ngram.with_words(lm, words.keys() - own.keys()),
                )
            except InputError as error:
                raise InputError(error.cause, lexicon) from None
        self._model = with_branches(stored["model"], branches)
        self._graphs = Graphs(lm, folder)

    @property
    def _system(self) -> System:
        return branches_of(self._model)[0]

    @property
    def model(self) -> System:
        """The trained model, to read, change or train further."""
        if not isinstance(self._model, System):
            raise InputError("this is a combination of systems: open each of them in its own folder")
        return self._model

    def with_model(self, model: System) -> "Recogniser":
        """A recogniser with another model, and this one's language model."""
        other = copy.copy(self)
        other._model, other._graphs = jax.device_get(model), Graphs(self._graphs.lm, None)
        return other

    def save(self, folder: Path) -> None:
        """Makes a system's folder. It replaces only a model that jaxpmm wrote, and that has not been changed."""
        Writer().write(pathlib.Path(folder, MODEL_FILE), FORMAT.dumps({"model": self._model, "lm": self._graphs.lm}))

    @threads.single_blas
    def frames(self, inputs: Inputs, *, sample_rate: int | None = None) -> dict[str, np.ndarray]:
        """What `model.log_likelihoods` scores of each utterance, by its id, after adapting to its speaker."""
        found = {}
        with _as_files(inputs, sample_rate) as files:
            for batch in batches.of(read_inputs(files), self._system.front, {}, None, False):
                speakers = self._adapted(batch, {})
                for utterance, own in zip(batch.utterances, batch.extracted):
                    if own.problem:
                        raise InputError(own.problem)
                    found[utterance.id] = passes.rows_of(self._system, own.frames, speakers[utterance.speaker])
        return found

    @property
    def _key(self) -> str:
        cascades = [own.cascade] if (own := self._system.part(CascadeScorer)) else []
        return FORMAT.digest(self._system.projection, self._system.mixtures, *cascades)

    def _by_voice(
        self, utterances: list[Utterance], voices: bool | None, speakers: Speakers | None
    ) -> tuple[list[Utterance], dict[str, np.ndarray]]:
        if voices is False:
            return utterances, {}
        known = speakers._voices_for(list({utterance.speaker for utterance in utterances})) if speakers else {}
        known = {name: own for name, own in known.items() if own or not voices}
        return by_voice(utterances, self._system.front, every=bool(voices), known=known)

    def _require_language_model(self) -> None:
        if self._is_english:
            raise InputError("the English model only aligns: it has no language model. Train a recogniser with `run`")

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
        sample_rate: int | None = None,
        voices: bool | None = None,
    ) -> Speakers:
        """Learns the speakers of the inputs, without transcripts, for later calls of `decode`."""
        with _as_files(inputs, sample_rate) as files:
            return self._adapt(read_inputs(files, allow_pipes=allow_pipes, channel=channel), conditioning, voices)

    @threads.single_blas
    def _adapt(
        self, utterances: list[Utterance], conditioning: Conditioning | Path | None, voices: bool | None
    ) -> Speakers:
        self._require_language_model()
        (utterances, told), known = self._by_voice(utterances, voices, None), dict[str, tuple[Voice, Speaker]]()
        for batch in batches.of(utterances, self._system.front, {}, conditioning, False):
            known |= {name: (batch.voices[name], speaker) for name, speaker in self._adapted(batch, {}).items()}
        return Speakers(self._key, known, told)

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
        sample_rate: int | None = None,
        voices: bool | None = None,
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
        with _as_files(inputs, sample_rate) as files:
            utterances = read_inputs(files, allow_pipes=allow_pipes, channel=channel)
            return self._decode(utterances, speakers, lm, on_lattice, lattice_format, conditioning, voices)

    @threads.single_blas
    def _decode(
        self,
        wholes: list[Utterance],
        speakers: Speakers | None,
        lm: Path | None,
        on_lattice: Callable[[str, str], None] | None,
        lattice_format: str,
        conditioning: Conditioning | Path | None,
        voices: bool | None,
    ) -> list[Transcript]:
        self._require_language_model()
        utterances = self._by_voice(wholes, voices, speakers)[0]
        known = speakers._matching(self._key, utterances) if speakers else {}
        model = self._model
        if lm:
            language = self._system.with_language(lm).search.language
            model = with_branches(model, [branch.replace(language=language) for branch in branches_of(model)])
        measured = {name: voice for name, (voice, _) in known.items()}
        saved = {name: speaker for name, (_, speaker) in known.items()}
        made = batches.of(utterances, self._system.front, measured, conditioning, False)
        wholes, done = utterances if voices else wholes, []
        heard: dict[str, dict[float, list[Hypothesis]]] = {
            whole.id: {} for whole in wholes
        }  # By the start of each turn
        turns = collections.Counter(whole_of(utterance.id, heard) for utterance in utterances)
        for batch, adapted in threads.overlapped((own, self._adapted(own, saved)) for own in made):
            found = outputs.search(model, batch.speech, finders.decoding(self._graphs), adapted)
            done += self._transcripts(batch, found)
            for i, utterance in enumerate(batch.utterances if on_lattice else ()):
                parts = heard[name := whole_of(utterance.id, heard)]
                parts[utterance.start] = [row[0] for piece, row in zip(batch.pieces, found) if piece[0] == i]
                starts = sorted(parts) if len(parts) == turns[name] else []
                if (own := [x for start in starts for x in parts.pop(start) if x.lattice]) and on_lattice:
                    joined = paths.concatenate([x.lattice for x in own if x.lattice])
                    on_lattice(name, _lattice_text(joined, own[0].system, name, lattice_format))
        return rejoined(wholes, done)

    def _transcripts(self, batch: Batch, found: list[tuple[Hypothesis, ...]]) -> list[Transcript]:
        timers = [transcripts.Timer(self._system, *pair) for pair in zip(batch.utterances, batch.extracted)]
        done = [timer.empty() for timer in timers]
        said = threads.imap(functools.partial(outputs.words, self._model), found)
        for (i, start, _), hypotheses, words in zip(batch.pieces, found, said):
            confidences = self._model.calibration([word.posterior for word in words]).tolist()
            words = [word._replace(posterior=confidence) for word, confidence in zip(words, confidences)]
            spans = transcripts.word_spans(timers[i], words, start)
            phones = transcripts.phone_spans(timers[i], hypotheses[0], start)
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
        sample_rate: int | None = None,
        text: str | None = None,
        language: str = "",
        tiers: Sequence[str] | None = None,
    ) -> list[Transcript]:
        """Times the words and phones of each utterance's transcript, after adapting to its speaker.

        Words keep the transcript's own spelling. What is not heard, or not written, is in `mismatches`.
        Transcripts that as a whole do not fit the sound are an `InputError`.

        Args:
          inputs: See the class.
          text: The transcript of an array.
          language: That of numbers in digits, as a code such as "en". By default the lexicon's words tell it.
          tiers: The tiers of TextGrids and ELAN files that hold speech. By default their names and their fit tell.
        """
        if isinstance(inputs, str | os.PathLike | Sequence) != (text is None):
            raise InputError("an array of samples needs its `text`, and files take theirs from the files beside them")
        with _as_files(inputs, sample_rate, text) as files:
            utterances = read_for_aligning(files, channel, allow_pipes, tiers)
            return [transcript for _, transcript in self._aligner(conditioning, language).align(utterances).aligned]

    def _aligner(self, conditioning: Conditioning | Path | None, language: str) -> "Aligner":
        from jaxpmm._src.recogniser.aligner import Aligner  # It would slow the start of every decode.

        return Aligner(self._system, conditioning, language)

    @property
    def vocabulary(self) -> tuple[str, ...]:
        """The words, after two that stand for no word and for garbage."""
        return self._system.dictionary.words


def _with_width(system: System, width: dict[str, Any]) -> System:
    """The system with these fields of its search, and with no wider a pass before the last."""
    parts: list[Any] = [system.adaptive, system.part(Adaptation)]
    for part in filter(None, parts):
        narrower = {key: min(value, getattr(part.passes, key)) for key, value in width.items()}
        system = system.with_part(part.replace(passes=dataclasses.replace(part.passes, **narrower)))
    return system.replace(options=dataclasses.replace(system.search.options, **width))


@contextlib.contextmanager
def _as_files(inputs: Inputs, sample_rate: int | None, text: str | None = None) -> Iterator[Sequence[Path]]:
    """An array is written out as the recording "samples", so that it is read and checked as any other."""
    if isinstance(inputs, str | os.PathLike | Sequence):
        yield [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        return
    samples = np.asarray(inputs)
    if not sample_rate or sample_rate < 0:
        raise InputError("an array of samples needs its `sample_rate`")
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fi" or samples.shape[1:] > (64,):
        raise InputError(
            f"samples must be numbers of shape [samples] or [samples, channels], not {samples.dtype} {samples.shape}"
        )
    scale = 1 if samples.dtype.kind == "f" else 2 ** (31 if samples.dtype == np.int32 else 15)
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "speaker", "samples.w64")
        path.parent.mkdir()
        soundfile.write(path, samples.astype(np.float32) / scale, int(sample_rate), "FLOAT")
        path.with_suffix(".txt").write_text(text or "", encoding="utf-8")
        yield [path]


def _lattice_text(lattice: Lattice, system: System, name: str, form: str) -> str:
    if form == "kaldi":
        return lattice_formats.to_kaldi_text(lattice, name)
    names = system.dictionary.words, system.dictionary.phones
    return lattice_formats.to_slf(
        lattice, *names, system.tree.labels, system.front.frame_shift, name, system.search.scales
    )
