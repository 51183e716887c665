"""The benchmark's lexicon and trigram, its folders, and the page of results."""

import collections
import itertools
import json
import math

import numpy as np
import pytest

import jaxpmm
from experiments import book_language, librispeech_folders, paper_rows, table
from jaxpmm._src.language import arpa, lexicon, ngram
from jaxpmm._src.runtime.plan import plan_of

BOOK = "Licence words.\n*** START OF THE BOOK ***\n{}\n*** END OF THE BOOK ***\nMore licence words.\n"
READ = "ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE TEN ELEVEN TWELVE THIRTEEN FOURTEEN"


def test_a_book_is_spelt_as_the_transcripts_are():
    text = "“Don’t,” said Mr. Smith--twice.  In 1850 he left!\n\nA café\nscene"
    assert book_language.sentences_of(BOOK.format(text)) == [
        ["DON'T", "SAID", "MISTER", "SMITH", "TWICE"],
        ["A", "CAFE", "SCENE"],
    ]


@pytest.mark.parametrize("threshold", [0.0, 3.0])
def test_every_history_of_the_trigram_sums_to_one_and_predicts_new_text(threshold):
    rng, words = np.random.default_rng(0), list("ABCDEF")
    chances = rng.dirichlet(np.full(6, 0.3), (6, 6))

    def sentence():
        said = list(rng.integers(6, size=2))
        while rng.random() > 0.1:
            said.append(rng.choice(6, p=chances[said[-2], said[-1]]))
        return [words[i] for i in said]

    text, fresh = ([sentence() for _ in range(size)] for size in (300, 100))
    lm = book_language.trigram_of(text, [*words[:5], "UNSEEN"], threshold)
    tables, size = ngram.to_tables(lm), len(lm.words)
    for history in itertools.product([0, *range(2, size)], range(2, size)):
        own = [math.exp(ngram.log_probability(tables, (*history, word))) for word in range(1, size)]
        assert sum(own) == pytest.approx(1, abs=1e-5) and min(own) > 0
    grams = [tuple(map(lm.words.index, x)) for own in fresh for x in zip(own, own[1:], own[2:]) if "F" not in x]
    scores = [np.mean([ngram.log_probability(tables, gram[start:]) for gram in grams]) for start in (0, 2)]
    assert scores[0] > scores[1] + 0.2


@pytest.fixture
def download(tmp_path):
    speakers = {"train-clean-5": ("19", "THE ZORBLY CAT"), "test-other": ("5", "A WHALE"), "dev-clean": ("84", "CAT")}
    for subset, (speaker, words) in (speakers | {"test-clean": ("61", f"{READ} GIRAFFE")}).items():
        (folder := tmp_path / "in" / "LibriSpeech" / subset / speaker / "1").mkdir(parents=True)
        (folder / f"{speaker}-1.trans.txt").write_text(f"{speaker}-1-0 {words}\n")
    (tmp_path / "in" / "books").mkdir()
    (tmp_path / "in" / "books" / "1.txt").write_text(BOOK.format("The bold zoo sat by the lorry. " * 9))
    (tmp_path / "in" / "books" / "2.txt").write_text(BOOK.format(f"{READ} penguin."))
    return tmp_path / "in"


def test_the_trigram_has_all_of_the_lexicon_and_nothing_of_test(download, tmp_path):
    librispeech_folders.lay_out(download, tmp_path / "out")
    for size, more in (("4h", set()), ("14h", {"A", "WHALE"})):
        words = set(lexicon.read_lexicon(tmp_path / "out" / size / "lexicon.txt"))
        assert words == {"THE", "BOLD", "ZOO", "SAT", "BY", "LORRY", "ZORBLY", "CAT"} | more
        assert set(arpa.read_arpa(tmp_path / "out" / size / "trigram.arpa.gz").words[2:]) == words


def test_a_folders_own_lexicon_and_trigram_come_first(download, tmp_path):
    for name in ("librispeech-lexicon.txt", "3-gram.pruned.3e-7.arpa.gz"):
        (download / name).write_text("published")
    (tmp_path / "out" / "4h").mkdir(parents=True)
    (tmp_path / "out" / "4h" / "lexicon.txt").write_text("mine")
    librispeech_folders.lay_out(download, tmp_path / "out")
    found = collections.Counter(path.read_text() for path in tmp_path.glob("out/*/*.*"))
    assert found == {"published": 3, "mine": 1}


def test_a_build_that_fails_names_the_cause_and_can_be_run_again(download, tmp_path, monkeypatch):
    (download / "books" / "3.txt").write_text("No header.")
    with pytest.raises(SystemExit, match=r"3\.txt lacks"):
        librispeech_folders.lay_out(download, tmp_path / "out")
    (download / "books" / "3.txt").unlink()
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(book_language, "trigram_of", None)
        librispeech_folders.lay_out(download, tmp_path / "out")
    librispeech_folders.lay_out(download, tmp_path / "out")
    with pytest.raises(SystemExit, match=r"lexicon\.txt is in the way"):
        librispeech_folders.lay_out(download, tmp_path / "out", lexicon=str(download / "books" / "1.txt"))
    assert "ZORBLY" in (tmp_path / "out" / "14h" / "lexicon.txt").read_text()


def test_every_row_is_a_system_and_is_compared_with_a_row():
    assert set(paper_rows.SYSTEMS) <= set(plan_of(jaxpmm.load_config("librispeech")).lineage(paper_rows.SYSTEMS))
    others = {row.against for rows in paper_rows.GROUPS.values() for row in rows}
    assert others.union(*paper_rows.FAMILIES.values()) - {""} <= set(paper_rows.SYSTEMS)


def test_the_page_follows_the_results_and_names_each_sizes_commit(tmp_path):
    def system(*errors):
        test = {"wer": sum(errors) / 3, "decode_seconds": 90, "speaker_errors": dict(zip("abc", errors))}
        return {"parameters": 2e6, "train_seconds": 120, "sets": {"test": test} if errors else {}}

    systems = {"mono": system(), "tri": system(), "hlda": system(10, 20, 30), "hlda_mpe": system(9, 18, 27)}
    systems["spam"] = system(1, 2, 3)
    systems["spam"]["sets"]["test"]["rescored"] = True
    for size, commit in (("14h", table._commit()), ("4h", "other")):
        (folder := tmp_path / "work" / size).mkdir(parents=True)
        (folder / "results.json").write_text(json.dumps({"systems": systems | {"stc": system(12, 20, 27)}}))
        (folder / "made.json").write_text(json.dumps([commit, table._machine()]))
    (race := tmp_path / "race" / "kaldi" / "references").mkdir(parents=True)
    (race / "test.txt").write_text("u X Y Z W\n")
    (race / "test.utt2spk").write_text("u a\n")
    (heard := race.parent / "hypotheses" / "sat").mkdir(parents=True)
    (heard / "test.hyp").write_text("u X Y Z\n")
    (tmp_path / "race" / "kaldi_sat.json").write_text(json.dumps({"stages": {"mono": 60, "sat": 120}}))
    table.write_page(tmp_path)
    page = (tmp_path / "papers.md").read_text(encoding="utf-8").replace("−", "-")
    assert "| `hlda_mpe` | 2.00 M | 8 | 1.5 | 18.00 | `hlda` | -10.0% (-10.0 to -10.0) | -11.0% | 8.9 |" in page
    assert "| `spam` |" not in page
    assert page.count("no gain shown") == 2 and "Kaldi's SAT has 25.00, in 3 minutes" in page
    assert "## 4 hours, on `test`\n\nFrom commit `other`" in page and (tmp_path / "figures" / "parameters.svg").exists()
