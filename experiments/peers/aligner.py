"""Phone boundaries and time of `jaxpmm align` and the Montreal Forced Aligner, each trained on VoxAngeles alone.

    python -m experiments.peers.aligner --corpus=DIR --workdir=DIR [--mfa=PROGRAM] [-- FLAGS OF jaxpmm align]

Settings were chosen on the odd languages of the sorted list; the even ones are held out. What a work folder holds
already is scored, not run again.
"""

import importlib.util
import json
import os
import pathlib
import subprocess
import sys
import time

import numpy as np
import scipy.stats
from absl import app, flags

_CORPUS = flags.DEFINE_string("corpus", None, "The folder of VoxAngeles: train/, lexicon.txt, phones.ctm, score.py.")
_WORKDIR = flags.DEFINE_string("workdir", None, "Where each tool writes.")
_MFA = flags.DEFINE_string("mfa", None, "The program `mfa`. Without it, jaxpmm runs alone.")
_HALVES = flags.DEFINE_list("halves", ["chosen on", "held out", "all"], "The languages to report.")
TOLERANCE_MS = 20.05


def seconds_of(command, folder, environment):
    """Runs a command unless it has run, and gives the time of the whole process."""
    record = folder.with_suffix(".seconds")
    if not record.exists():
        start = time.perf_counter()
        with folder.with_suffix(".log").open("w") as log:
            subprocess.run(command, check=True, env=os.environ | environment, stdout=log, stderr=log)
        record.write_text(f"{time.perf_counter() - start:.1f}")
    return float(record.read_text())


def area_under_curve(confidences, right):
    """The chance that something right has more confidence than something wrong."""
    confidences, right = np.array(confidences), np.array(right)
    return scipy.stats.mannwhitneyu(confidences[right], confidences[~right]).statistic / right.sum() / (~right).sum()


def confidence_row(score, reference, folder):
    """How well confidences find the wrong boundaries, and the words with a wrong edge."""
    phones, edges, words = score.read(folder / "phones.ctm"), [], []
    for found in json.loads((folder / "alignments.json").read_text()):
        if found["id"] in reference and found["phones"]:
            right = np.less(score.errors({found["id"]: reference[found["id"]]}, phones), TOLERANCE_MS)
            sure = [phone["start_confidence"] for phone in found["phones"]] + [found["phones"][-1]["end_confidence"]]
            edges += zip(sure, right)
            words += [(found["words"][0]["confidence"], right[0] and right[-1])] * (len(found["words"]) == 1)
    areas = (area_under_curve(*zip(*own)) for own in (edges, words))
    return "AUC of confidence: boundaries {:.2f}, words {:.2f}".format(*areas)


def main(argv):
    corpus, work = pathlib.Path(_CORPUS.value), pathlib.Path(_WORKDIR.value)
    work.mkdir(parents=True, exist_ok=True)
    spec = importlib.util.spec_from_file_location("score", corpus / "score.py")
    spec.loader.exec_module(score := importlib.util.module_from_spec(spec))
    train, lexicon, ours, theirs = corpus / "train", corpus / "lexicon.txt", work / "jaxpmm", work / "mfa"
    command = [sys.executable, "-m", "jaxpmm", "align", train, f"--lexicon={lexicon}", f"--output={ours}", *argv[1:]]
    tools = {"jaxpmm": (seconds_of(command, ours, {}), score.read(ours / "phones.ctm"))}
    if _MFA.value:
        command = [_MFA.value, "train", train, lexicon, work / "mfa.zip", "--output_directory", theirs, "--clean"]
        path = f"{pathlib.Path(_MFA.value).parent}{os.pathsep}{os.environ['PATH']}"
        environment = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MFA_ROOT_DIR": str(work), "PATH": path}
        tools["mfa"] = seconds_of([*command, "-j", str(os.cpu_count())], theirs, environment), score.read(theirs)
    whole, languages = score.read(corpus / "phones.ctm"), sorted(path.name for path in train.iterdir())
    for half in _HALVES.value:
        own = {"chosen on": languages[::2], "held out": languages[1::2], "all": languages}[half]
        parts = [{name: x for name, x in whole.items() if name.split("-")[0] == language} for language in own]
        draws, misses = np.random.default_rng(0).integers(len(own), size=(10_000, len(own))), {}
        for name, (seconds, phones) in tools.items():
            errors = [np.array(score.errors(part, phones)) for part in parts]
            misses[name], errors = np.array([(e > TOLERANCE_MS).sum() for e in errors]), np.concatenate(errors)
            shares = ", ".join(f"{100 * np.mean(errors < ms + 0.05):.1f}% within {ms} ms" for ms in (10, 20, 50))
            print(f"{half}, {name}: {shares}; {np.isinf(errors).sum()} of {len(errors)} not aligned; {seconds} s")
        print(f"{half}, {confidence_row(score, {k: x for part in parts for k, x in part.items()}, ours)}")
        if _MFA.value:
            fewer = 100 - 100 * misses["jaxpmm"][draws].sum(1) / misses["mfa"][draws].sum(1)
            middle = 100 - 100 * misses["jaxpmm"].sum() / misses["mfa"].sum()
            print(f"{half}: {middle:.0f}% fewer misses; 95% over languages {np.percentile(fewer, [2.5, 97.5]).round()}")


if __name__ == "__main__":
    flags.mark_flags_as_required(["corpus", "workdir"])
    app.run(main)
