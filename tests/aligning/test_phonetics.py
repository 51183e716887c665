"""Which language a text is in, how its words are said, and what its phones sound like."""

import numpy as np
import pytest

import jaxpmm
from jaxpmm._src.language import by_rule, cmudict, phonetics
from jaxpmm._src.recogniser import english, files
from jaxpmm._src.records.types import Pronunciation


@pytest.mark.parametrize(
    ("text", "is_english"),
    [
        ("Well, I’d have said that Siobhán's café in Llanfair was shut.", True),
        ("SEVEN THREE ONE NINE ENTER YES HELP", True),
        ("heed hid head had hood", True),
        ("Der Lappen liegt auf dem Eisschrank.", False),
        ("La casa de mi madre es grande y tiene ventanas azules.", False),
        ("Het was een mooie dag, en we gingen wandelen.", False),
        ("Она читает книгу.", False),
    ],
)
def test_english_is_told_from_other_languages(text, is_english):
    assert cmudict.is_english([text]) == is_english


def test_a_users_entry_hides_the_dictionarys():
    lexicon = cmudict.beneath({"Tomato": (Pronunciation(("T", "AA")),)}, phonetics.ENGLISH, "en")
    assert "tomato" not in lexicon and {entry.phones[1] for entry in lexicon["read"]} == {"EH", "IY"}
    assert "read" not in cmudict.beneath({}, ["a", "b"], "en")


@pytest.mark.parametrize("language", ["de", "deu", "de_AT", "deu-Latn"])
def test_german_sch_is_one_phone(language):
    assert by_rule.lexicon(["Schaf", "中"], language).keys() == {"schaf"}
    assert by_rule.lexicon(["Schaf"], language)["schaf"][0].phones == ("ʃ", "aː", "f")
    assert by_rule.of_numbers(language) == "de"


def test_a_language_must_be_a_code():
    with pytest.raises(jaxpmm.InputError, match="ISO 639"):
        by_rule.lexicon(["Schaf"], "German")


@pytest.mark.parametrize("names", ["ʃ iː ŋ b aɪ", "S i: N b aI", "SH IY1 NG B AY0", "sh iy ng b ay"])
def test_each_alphabet_names_the_same_sounds(names):
    assert [phonetics.ENGLISH[i] for i in phonetics.distances(names.split()).sum(1).argmin(1)] == [
        "SH",
        "IY",
        "NG",
        "B",
        "AY",
    ]
    assert list(phonetics.kinds(names.split()).values()) == ["fricative", "vowel", "nasal", "stop", "vowel"]


def test_the_kinds_of_sounds_that_english_lacks():
    kinds = {"vowel": "ø ã", "nasal": "ɲ м n̩", "fricative": "x ɦ ɬ", "stop": "q ʔ kʰ", "affricate": "pf t͡s"}
    right = {x: kind for kind, own in (kinds | {"approximant": "r ʎ", "other": "˥"}).items() for x in own.split()}
    assert phonetics.kinds(list(right)) == right


def test_a_seeded_state_is_a_mixture_of_the_likest_english_ones():
    own, foreign = (english.seeded({"w": (Pronunciation(x),)}) for x in (("M", "SH"), ("m", "ʃ", "˥")))
    weights = np.bincount(foreign.mixtures.states, np.exp(foreign.mixtures.log_weights))
    np.testing.assert_allclose(weights, 1, rtol=1e-4)

    def means(system, phone):
        return system.mixtures.gaussians.means[system.mixtures.states // 3 == system.dictionary.phones.index(phone)]

    assert np.isin(means(foreign, "ʃ"), means(own, "SH")).mean() > 0.5
    assert not np.isin(means(own, "M"), means(foreign, "ʃ")).any()


def test_the_shipped_model_is_small_and_has_its_credit():
    assert sum(path.stat().st_size for path in files.ENGLISH.iterdir()) < 8e6
    assert "CC BY 4.0" in (files.ENGLISH / "NOTICE").read_text()
