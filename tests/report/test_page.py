"""The report of a synthetic work folder: random words with random errors, from no recogniser."""

import html
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from browser import evaluate
from scipy import stats

from jaxpmm._src import errors
from jaxpmm._src.report import page
from jaxpmm._src.scoring import scoring

SCRIPT = "<script>document.title='ran'</script>"
IMAGE = '"><img/src=x>'
NOTICE = "These figures are synthetic: no recogniser made them."
FAMILIES = ["stc", "hlda_pmm", "emllt", "hybrid_emllt", "spam", "full", "multi_spam"]
PARENTS = {"mono": None, "tri": "mono", "hlda": "tri", "best": "spam_sat_mpe", IMAGE: "best"}
for family in FAMILIES:
    PARENTS |= {family: "hlda", f"{family}_sat_mpe": f"{family}_sat"}
    PARENTS |= {f"{family}_{step}": family for step in ("mpe", "mmi", "sat")}

# Runs in the browser after layout, and leaves what it saw in the document.
PROBE = """
document.querySelectorAll("details").forEach(details => details.open = true);
const all = selector => [...document.querySelectorAll(selector)];
const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2;
const labels = all("svg .label").map(label => label.getBoundingClientRect());
return {
  title: document.title, active: all("script, img, iframe").length - 1, text: document.body.innerText,
  fetched: performance.getEntriesByType("resource").length, systems: all(".tree tbody tr").length,
  overflow: document.documentElement.scrollWidth - innerWidth, labels: labels.length,
  clashes: labels.filter((a, i) => labels.slice(0, i).some(b => meet(a, b))).length,
  curves: all(".curve polyline").filter(line => line.getBoundingClientRect().width > 100).length,
};"""


def write_texts(path, texts):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{id} {' '.join(words)}\n" for id, words in texts.items()), encoding="utf-8")


def write_results(folder, systems):
    results = {"format": 1, "corpus": "synthetic words", "synthetic": NOTICE, "systems": systems}
    (folder / "results.json").write_text(json.dumps(results))


def forty_systems(folder):
    rng = np.random.default_rng(0)
    vocabulary = ["the", "of", "river", "morning", "café", "and", "window", "quietly", "語音", "it's"]
    systems = {
        name: {
            "parent": parent,
            "gaussians": 8000,
            "parameters": int(10 ** rng.uniform(5, 6.8)),
            "train_seconds": rng.uniform(5, 200),
            "curves": {"log_likelihood": (-50 - rng.uniform(1, 9) / np.arange(1, 12)).tolist()},
            "criterion": [0.8, 0.85, 0.87] if name.endswith("mpe") else None,
            "sets": {},
        }
        for name, parent in PARENTS.items()
    }
    for set_name in ("dev", "test"):
        references = {f"u{i}": rng.choice(vocabulary, rng.integers(3, 25)).tolist() for i in range(40)}
        references[f"long{IMAGE}"] = [SCRIPT] * 2 + vocabulary * 14
        write_texts(folder / "references" / f"{set_name}.txt", references)
        speakers = {id: [f"speaker{i % 7}" if i else SCRIPT] for i, id in enumerate(references)}
        write_texts(folder / "references" / f"{set_name}.utt2spk", speakers)
        for name in list(systems)[1:]:
            rate = rng.uniform(0.05, 0.1)
            chances = [1 - 3 * rate, rate, rate, rate]
            hypotheses = {
                id: [x for w, k in zip(ws, rng.choice(4, len(ws), p=chances)) for x in ([w], [], ["a"], [w, "oh"])[k]]
                for id, ws in references.items()
            }
            hypotheses["u1"] = [SCRIPT] * 30
            write_texts(folder / "hypotheses" / name / f"{set_name}.hyp", hypotheses)
            details = {"decode_seconds": rng.uniform(20, 90), "lm_scale": 14, "oracle_wer": 7.5}
            systems[name]["sets"][set_name] = scoring.score(references, hypotheses).as_dict() | details
    write_results(folder, systems)


@pytest.fixture
def three_systems(tmp_path):
    """`mono` errs in 8 of 20 utterances and `hlda` in one of those; `tri`, between them, was not scored."""
    references = {f"u{i}": ["yes", "no"] for i in range(20)}
    write_texts(tmp_path / "references" / "test.txt", references)
    write_texts(tmp_path / "references" / "test.utt2spk", {f"u{i}": [f"s{i // 10}"] for i in range(20)})
    systems = {"hlda": {"parent": "tri"}, "tri": {"parent": "mono", "sets": {}}, "mono": {"parent": None}}
    for name, wrong in (("mono", 8), ("hlda", 1)):
        write_texts(
            tmp_path / "hypotheses" / name / "test.hyp", references | {f"u{i}": ["yes", SCRIPT] for i in range(wrong)}
        )
        systems[name]["sets"] = {"test": {"wer": 2.5 * wrong, "errors": wrong, "words": 40, "decode_seconds": 1}}
    systems["hlda"]["curves"] = {"flat": [2, 2], "broken": [float("nan"), 1.0, float("-inf")], "none": []}
    write_results(tmp_path, systems)
    return tmp_path


def table(text, kind):
    rows = re.search(f'<table class="{kind}">.*?</thead>(.*?)</table>', text, re.S)[1].split("</tr>")[:-1]
    return [html.unescape(re.sub("<[^>]*>", " ", row)).split() for row in rows]


def test_figures_of_a_small_folder(three_systems):
    text = page.write_report(three_systems).read_text(encoding="utf-8")
    assert [row[:2] for row in table(text, "tree")] == [["mono", "–"], ["└", "tri"], ["└", "hlda"]]
    low, high = 2.5 * stats.binom(20, 1 / 20).ppf([0.025, 0.975])
    hlda = table(text, "wers")[1]
    assert hlda[:7] == ["hlda", "2.50", f"{low:.1f}", "to", f"{high:.1f}", "mono", "−87.5"]
    assert hlda[-4:] == [f"{2 / 2**7:.3f}", "1", "0", "0"]
    assert table(text, "speakers") == [["words", "20", "20"], ["hlda", "5.0", "0.0"], ["mono", "40.0", "0.0"]]
    assert text.count("<polyline") == 2
    assert NOTICE in text
    assert "&lt;script&gt;" in text
    assert not re.search(r"<script|https?:|\bnan\b|\binf\b", text)


def test_a_gain_that_one_speaker_made_is_within_noise(three_systems):
    speakers = {f"u{i}": [f"s{max(i - 7, 0) // 2}"] for i in range(20)}
    write_texts(three_systems / "references" / "test.utt2spk", speakers)
    text = page.write_report(three_systems).read_text(encoding="utf-8")
    assert table(text, "wers")[1][6:11] == ["−87.5", "−87.5", "to", "+0.0", "1.000"]


@pytest.mark.parametrize("lost", ["hypotheses/hlda/test.hyp", "references/test.txt"])
@pytest.mark.parametrize("stale", [False, True])
def test_lost_or_stale_files_leave_out_only_their_analysis(three_systems, caplog, lost, stale):
    if stale:
        (three_systems / lost).write_text("u0 other words\n")
    else:
        (three_systems / lost).unlink()
    text = page.write_report(three_systems).read_text(encoding="utf-8")
    assert table(text, "wers")[1] == ["hlda", "2.50"] + ["–"] * 8
    problem = "hypotheses/hlda/test.hyp: does not give the errors" if stale else f"{lost}: not found"
    assert problem in text
    assert problem in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        None,
        b"",
        b'{"systems": {"mono"',
        b"\xff\xfe\xfd",
        b"[]",
        b'{"systems": {"a": 1}}',
        b'{"systems": {"../a": {}}}',
        b'{"systems": {"a": {"parent": "b"}, "b": {"parent": "a"}}}',
        b'{"systems": {"a": {"parameters": "many"}}}',
        b'{"systems": {"a": {"curves": {"x": 3}}}}',
        b'{"systems": {"a": {"sets": {"dev": {"wer": NaN, "errors": 1, "words": 1}}}}}',
    ],
)
def test_missing_or_damaged_results_are_an_input_error(tmp_path, content):
    if content is not None:
        (tmp_path / "results.json").write_bytes(content)
    with pytest.raises(errors.InputError, match=r"results\.json"):
        page.write_report(tmp_path)


def test_importing_needs_neither_jax_nor_matplotlib():
    program = """import sys
from jaxpmm._src.report import page, tables, tensorboard, transcripts
print(sorted({"jax", "matplotlib"} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_forty_systems_in_a_browser(tmp_path):
    forty_systems(tmp_path)
    seen = evaluate(page.write_report(tmp_path), PROBE)
    assert seen["title"] == "jaxpmm results: synthetic words"
    assert (seen["active"], seen["fetched"], seen["clashes"], seen["systems"]) == (0, 0, 0, 40)
    assert seen["overflow"] <= 0
    assert seen["labels"] > 40
    assert seen["curves"] == 40 + 2 * len(FAMILIES)
    for words in (SCRIPT, IMAGE, NOTICE, "語音", "only the worst stretch"):
        assert words in seen["text"]
