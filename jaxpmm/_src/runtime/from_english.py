"""Aligning with no model of the user's: choose the pronunciations, and start from the English model."""

import pathlib
from collections.abc import Sequence

from absl import logging

from jaxpmm._src import work_folder
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import by_rule, cmudict, ngram, phonetics
from jaxpmm._src.language.lexicon import letter_lexicon, read_lexicon
from jaxpmm._src.recogniser import english
from jaxpmm._src.recogniser.aligner import Aligner, Alignments
from jaxpmm._src.recogniser.corrections import Corrections
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.records.types import Lexicon, Utterance
from jaxpmm._src.texts import readings, spelling, tokens
from jaxpmm._src.writer import Writer

TIER_SHARE = 0.6  # A tier of speech has this share of the best one's fit. Even a wrong one may fit in part.


def own_lexicon(utterances: Sequence[Utterance], language: str) -> tuple[Lexicon, bool]:
    """For the transcripts' words: by the language's rules, or else their letters. Also says whether it is by rule."""
    speller, numbers = spelling.Speller(()), by_rule.of_numbers(language)
    said = [token.word for own in utterances for token in tokens.tokenise(own.words or (), speller) if token.word]
    words = [spelling.fold(word) for word in said if word[0].isalpha() or not readings.is_figure(word)]
    figures = (word for word in set(said) if readings.is_figure(word) and numbers)
    words += [part for word in figures for way in readings.readings(word, numbers) for part in way]
    if not words:
        raise InputError("the transcripts hold no words" + "; for numbers, give the language" * bool(said))
    if language and 2 * len(found := by_rule.lexicon(words, language)) > len(set(words)):
        return found, True
    return letter_lexicon(words), False


def _start(utterances: Sequence[Utterance], lexicon: Lexicon, language: str) -> tuple[Aligner, Lexicon, str]:
    """The aligner, the pronunciations that were made for it by rule, and what to tell the user."""
    texts = (x for own in utterances for x in own.words or ())
    phones = {p for own in lexicon.values() for e in own for p in e.phones}
    is_english = by_rule.of_numbers(language).startswith("en") if language else cmudict.is_english(texts)
    if is_english and {phone.rstrip("012") for phone in phones} <= set(phonetics.ENGLISH):
        advice = "" if language else "; --language overrules this"
        told = f"the transcripts are English, so the English model aligns them{advice}"
        return Aligner(english.seeded(lexicon, phonetics.ENGLISH), None, language or "en"), {}, told
    source, by_rules = "the lexicon's phones", False
    if not lexicon:
        lexicon, by_rules = own_lexicon(utterances, language)
        advice = (
            f"there are no rules for this spelling of {language}"
            if language
            else "--language or --lexicon gives real phones"
        )
        source = f"the phones that the spelling of {language} gives" if by_rules else f"the letters ({advice})"
    aligner = Aligner(english.seeded(lexicon), None, language, foreign=True)
    return aligner, lexicon if by_rules else {}, f"adapting the English model to {source}"


def align(
    utterances: list[Utterance],
    lexicon_path: str | None,
    language: str,
    workdir: pathlib.Path | None,
    corrected: Corrections,
) -> tuple[pathlib.Path, Alignments]:
    """Also gives the folder in which the model is left, if there is a `workdir`.

    Raises Misfit if the English model cannot hear the transcripts in the sound.
    """
    lexicon, model = read_lexicon(lexicon_path) if lexicon_path else {}, pathlib.Path(workdir or "", "model")
    if workdir:
        work_folder.upgrade(workdir)
        Writer().require([model / MODEL_FILE])
    if any(utterance.rivals for utterance in utterances):  # A tier of translations must not decide the language.
        utterances = _start(utterances, lexicon, language)[0].of_speech(utterances, TIER_SHARE)
    said = [own.reworded(utterance) for utterance in utterances if (own := corrected(utterance))]
    aligner, made, told = _start([*utterances, *said], lexicon, language)
    logging.info("%s", told)
    found = aligner.align(utterances, corrected)
    if workdir:
        loop = ngram.uniform_loop(found.system.dictionary.words[2:])  # A real grammar would reveal the text.
        Writer().write(model / MODEL_FILE, FORMAT.dumps({"model": found.system, "lm": loop}))
    return model, found._replace(guessed=made | found.guessed)
