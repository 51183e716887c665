"""Aligning with no model of the user's: choose the pronunciations, and start from the English model."""

import dataclasses
from collections.abc import Sequence

from absl import logging

from jaxpmm._src.errors import InputError
from jaxpmm._src.language import by_rule, cmudict, phonetics
from jaxpmm._src.language.lexicon import letter_lexicon
from jaxpmm._src.recogniser import english
from jaxpmm._src.recogniser.aligner import Aligner, Alignments
from jaxpmm._src.recogniser.corrections import Corrections
from jaxpmm._src.records.types import Lexicon, Utterance
from jaxpmm._src.texts import readings, spelling, tokens

_TIER_SHARE = 0.6  # A tier of speech has this share of the best one's fit.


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
    texts, phones = (
        (x for own in utterances for x in own.words or ()),
        {p for own in lexicon.values() for e in own for p in e.phones},
    )
    is_english = by_rule.of_numbers(language).startswith("en") if language else cmudict.is_english(texts)
    if is_english and {phone.rstrip("012") for phone in phones} <= set(phonetics.ENGLISH):
        told = "the transcripts are English, so the English model aligns them" + "; --language overrules this" * (
            not language
        )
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


def align(utterances: list[Utterance], lexicon: Lexicon, language: str, corrected: Corrections) -> Alignments:
    """Raises Misfit if the English model cannot hear the transcripts in the sound."""
    if any(utterance.rivals for utterance in utterances):  # A tier of translations must not decide the language.
        utterances = _start(utterances, lexicon, language)[0].of_speech(utterances, _TIER_SHARE)
    said = [dataclasses.replace(u, words=tuple(x.text for x in own.words)) for u in utterances if (own := corrected(u))]
    aligner, made, told = _start([*utterances, *said], lexicon, language)
    logging.info("%s", told)
    found = aligner.align(utterances, corrected)
    return found._replace(guessed=made | found.guessed)
