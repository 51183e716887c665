"""Training an aligner from nothing, on the very recordings that it is to align."""

import dataclasses
import pathlib
import tempfile
from collections.abc import Sequence

from absl import logging
from ml_collections import ConfigDict

from jaxpmm._src import work_folder
from jaxpmm._src.annotations import turns
from jaxpmm._src.corpora import checks
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import guessing, ngram
from jaxpmm._src.language.lexicon import read_lexicon
from jaxpmm._src.recogniser import aligner
from jaxpmm._src.recogniser.aligner import Aligner, Alignments
from jaxpmm._src.recogniser.corrections import Corrections
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.recogniser import Recogniser
from jaxpmm._src.records.problems import collecting
from jaxpmm._src.records.types import Corpus, Lexicon, Utterance
from jaxpmm._src.runtime import run
from jaxpmm._src.runtime.from_english import TIER_SHARE, own_lexicon
from jaxpmm._src.runtime.plan import Plan, plan_of
from jaxpmm._src.sound import audio
from jaxpmm._src.texts import tokens
from jaxpmm._src.texts.spelling import Speller
from jaxpmm._src.writer import Writer

_LEAST_SECONDS, _LEAST_PHONES = 60, 250  # With less, some half of the boundaries are over 20 ms out.
_SURE_FIT = 0.7  # A model learns even wrong transcripts in part. Below this, it must show a fit on speech held out.
_HELD_OUT = 5  # One utterance in so many


class TooLittle(InputError):
    """There is too little speech to train on."""


def _require_enough(train: Sequence[Utterance], lexicon: Lexicon) -> None:
    phones = sum(len(lexicon[word][0].phones) for own in train for word in own.words or () if word in lexicon)
    seconds = 0.0
    for own in (utterance for utterance in train if utterance.words and seconds < _LEAST_SECONDS):
        seconds += _LEAST_SECONDS if own.kind == "features" else audio.read_header(own).seconds
    if seconds < _LEAST_SECONDS or phones < _LEAST_PHONES:
        amount = f"{seconds:.0f} s" if seconds < _LEAST_SECONDS else f"{phones} phones"
        raise TooLittle(
            f"there is too little speech to train an aligner on: {amount}. It takes at least {_LEAST_SECONDS} s and "
            f"{_LEAST_PHONES} phones, and four minutes for good boundaries. Align more recordings of the language "
            "together with these, or give a trained model with --model, such as english"
        )


def _corpus(
    plan: Plan, utterances: Sequence[Utterance], lexicon: Lexicon, path: str | None, language: str
) -> tuple[Corpus, Lexicon]:
    """Also gives the guessed words. The grammar is a loop: an aligner needs none, and one would reveal the text."""
    speller = Speller(lexicon := lexicon or own_lexicon(utterances, language)[0])
    said = [
        tuple(t.word for t in tokens.tokenise(u.words or (), speller) if t.word and not t.aside) for u in utterances
    ]
    if not (words := [word for own in said for word in own]):
        raise InputError("the transcripts hold no words")
    train = [dataclasses.replace(utterance, words=own) for utterance, own in zip(utterances, said)]
    with collecting(None) as problems:
        if sum(word not in lexicon for word in words) > plan.corpus.max_unknown * len(words):
            checks.check_vocabulary({"train": train}, lexicon, plan.corpus.max_unknown, path, problems)
        train, sample_rate = checks.check_recordings({"train": train}, lexicon, False, problems)
    guessed = guessing.guessed(words, lexicon, speller, language)
    guessing.tell((word for word in words if word in guessed), lexicon, guessed)
    _require_enough(train, lexicon := lexicon | guessed)
    return Corpus(
        {"train": train}, lexicon, ngram.uniform_loop(lexicon), plan.corpus.sample_rate or sample_rate
    ), guessed


def train_and_align(
    config: ConfigDict,
    utterances: list[Utterance],
    lexicon_path: str | None,
    language: str,
    conditioning: str | None,
    workdir: pathlib.Path,
    corrected: Corrections,
) -> tuple[pathlib.Path, Alignments]:
    """Trains the last system of the config's schedule, or resumes, and aligns with it. Also gives its folder."""
    plan, lexicon = plan_of(config), read_lexicon(lexicon_path) if lexicon_path else {}
    work_folder.upgrade(workdir)
    Writer().require([workdir / "results.json", workdir / plan.schedule[-1] / MODEL_FILE])

    def trained(corpus: Corpus, folder: pathlib.Path) -> Aligner:
        run.run_plan(plan, folder, plan.schedule[-1:], workdir / "cache", corpus)
        return Recogniser(folder / plan.schedule[-1])._aligner(conditioning, language)

    def on_trial(corpus: Corpus, train: list[Utterance]) -> Aligner:
        """A model that is not kept, though its stages are."""
        with tempfile.TemporaryDirectory() as folder:
            return trained(dataclasses.replace(corpus, sets={"train": train}), pathlib.Path(folder))

    if any(utterance.rivals for utterance in utterances):
        known = turns.by_words(Speller(lexicon).lookup if lexicon else bool)
        likely = turns.of_speech(utterances, known, 0.0, TIER_SHARE, tell=False)
        corpus = _corpus(plan, likely, lexicon, lexicon_path, language)[0]
        utterances = on_trial(corpus, corpus.sets["train"]).of_speech(utterances, TIER_SHARE)
    corpus, guessed = _corpus(plan, utterances, lexicon, lexicon_path, language)
    pieces = run.context_of(plan, workdir / "cache", corpus).corpus.sets["train"]
    if (fit := on_trial(corpus, corpus.sets["train"]).evidence(pieces).fit) < _SURE_FIT:
        logging.info("the fit is %.2f even after training on them all, so some transcripts are now held out", fit)
        rest = [piece for i, piece in enumerate(pieces) if i % _HELD_OUT]
        aligner.require_fit(on_trial(corpus, rest or pieces).evidence(pieces[::_HELD_OUT]))
    found = trained(corpus, workdir).align(utterances, corrected)
    return workdir / plan.schedule[-1], found._replace(guessed=guessed | found.guessed)
