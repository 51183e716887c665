"""Replaces a corpus's long recordings by pieces that can be trained on. The cuts are kept in the cache."""

import dataclasses
import pathlib

import numpy as np
from absl import logging

from jaxpmm._src.aligning import bootstrap, matching
from jaxpmm._src.caching import cluster
from jaxpmm._src.caching.workspace import Cache
from jaxpmm._src.corpora.inputs import in_order
from jaxpmm._src.errors import InputError
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.graphs.dictionary import GARBAGE_WORD, Dictionary
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions
from jaxpmm._src.records.types import Corpus, Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.training import extraction

LONG_SECONDS = 45
_LEAST_PIECE_SECONDS = 2.0
_VOICE_SECONDS = 30  # The voice may change within a recording, so about this much of it makes one speaker.
_MOST_CLIPS = 500  # Short utterances that help to find the words of the long ones.

Cuts = list[tuple[float, float, list[int]]]


def _is_long(utterance: Utterance) -> bool:
    try:
        # Only a transcript of some length is worth opening its audio for.
        worth = utterance.kind != "features" and len(utterance.words or ()) > 20
        return (
            worth
            and (utterance.kind == "audio" or len(utterance.words or ()) > 150)
            and audio.read_header(utterance).seconds > LONG_SECONDS
        )
    except InputError:
        return False  # It is reported when its features are made.


def _find_cuts(corpus: Corpus, long: list[Utterance], clips: list[Utterance]) -> dict[str, Cuts]:
    front, dictionary = FrontEnd(FeatureOptions(), FrontOptions(), corpus.sample_rate), Dictionary.of(corpus.lexicon)
    recordings, clocks = [], {}
    for utterance in (*long, *clips):
        _, (found,) = front.extract([utterance])
        if len(found.frames):
            words = dictionary.encode(utterance.words or ())
            spelt = [
                [u // KINDS for u in dictionary.spelling(dictionary.first[w])] * (w != GARBAGE_WORD) for w in words
            ]
            recordings.append(bootstrap.Recording(bootstrap.coarse(found.frames, 1 / front.frame_shift), spelt))
            clocks[utterance.id] = found.clock
    places = [i for i, name in enumerate(clocks) if i < len(long) and name in {u.id for u in long}]
    cuts = {}
    for i, match in zip(places, bootstrap.matches(recordings, places, len(dictionary.phones)) if places else ()):
        name, pieces = list(clocks)[i], matching.pieces(match, bootstrap.RATE, _LEAST_PIECE_SECONDS)
        cuts[name] = [
            (*clocks[name].span(a / bootstrap.RATE, b / bootstrap.RATE, whole=True), words) for a, b, words in pieces
        ]
        if (share := np.mean(match.times[:, 0] < 0)) > 0.2:
            logging.warning("%s: %.0f%% of its words were not found, and are left out of training", name, 100 * share)
    return cuts


def in_pieces(corpus: Corpus, cache: Cache) -> Corpus:
    """The corpus, with each long recording of `train` and `dev` cut at its pauses."""
    members = [utterance for name in ("train", "dev") for utterance in corpus.sets.get(name, ())]
    long = [utterance for utterance in members if _is_long(utterance)]
    if not long:
        return corpus
    names = {utterance.id for utterance in long}
    clips = [utterance for utterance in corpus.sets["train"] if utterance.id not in names]
    clips = clips[:: 1 + len(clips) // _MOST_CLIPS]

    def build(folder: pathlib.Path) -> None:
        logging.info("cutting %d long recording(s) into pieces", len(long))
        cluster.on_writer(lambda: FORMAT.save(folder / "cuts.safetensors", _find_cuts(corpus, long, clips)))

    inputs = extraction.stamp(long + clips), [u.words for u in long + clips], str(corpus.lexicon), corpus.sample_rate
    cuts = FORMAT.load(cache.made_by("pieces", inputs, build) / "cuts.safetensors")
    genders = dict(corpus.genders)

    def parts(whole: Utterance) -> list[Utterance]:
        found, words = [], whole.words or ()
        for number, (start, end, said) in enumerate(cuts[whole.id], 1):
            turn = int(min(start, cuts[whole.id][-1][1] - _VOICE_SECONDS / 2) // _VOICE_SECONDS)
            voice = f"{whole.speaker}:{whole.id}:{turn:03d}"
            genders.update({voice: genders[whole.speaker]} if whole.speaker in genders else {})
            piece = dataclasses.replace(
                whole, start=whole.start + start, end=whole.start + end, speaker=voice, pooled=False
            )
            name, own = f"{whole.id}:{number:04d}", tuple(words[w] for w in said)
            found.append(dataclasses.replace(piece, id=name, words=own, recording=whole.recording or whole.id))
        return found

    sets = {
        name: in_order(part for u in own for part in (parts(u) if u.id in cuts and name in ("train", "dev") else [u]))
        for name, own in corpus.sets.items()
    }
    if not sets["train"]:
        raise InputError("no word of the transcripts could be found in the recordings; are they those of the audio?")
    return dataclasses.replace(corpus, sets={name: own for name, own in sets.items() if own}, genders=genders)
