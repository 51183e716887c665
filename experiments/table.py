"""From LibriSpeech's public downloads to the table of the papers' systems, OUT/papers.md.

    python -m experiments.table --download=DIR --output=OUT [--size=4h --set=dev] [--systems=hlda,hlda_mpe]

docs/data.md says what DIR holds. Finished work is kept, so a call adds its systems to those of earlier calls. Kaldi's
figure joins the page once `python -m experiments.race --root=OUT/14h --workdir=OUT/race --races=sat` has run.
"""

from jaxpmm._src.cli import launch

if __name__ == "__main__":
    launch.prepare()  # Before NumPy is imported.

import json
import pathlib
import platform
import re
import subprocess
from typing import Any

from ml_collections import ConfigDict

import jaxpmm
from experiments import compare, librispeech_folders, paper_page, paper_rows
from jaxpmm._src import threads
from jaxpmm._src.runtime.plan import plan_of

_SIZES = {"14h": "14 hours", "4h": "4 hours"}


def _config(output: pathlib.Path, size: str, subset: str) -> ConfigDict:
    """The set that is shown is always searched. Rescoring would hide gains, and only in the systems of one tree."""
    tuning = {"rescore": "hlda"} if subset == "test" else {}
    return jaxpmm.load_config("librispeech", {"corpus.root": str(output / size), "sets": subset, **tuning})


def _commit() -> str:
    words = ["git", "-C", str(pathlib.Path(__file__).parent), "describe", "--always", "--dirty"]
    return subprocess.run(words, capture_output=True, text=True, check=False).stdout.strip() or "unknown"


def _machine() -> str:
    about = pathlib.Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", about.read_text()) if about.exists() else None
    return f"{threads.count()} core(s) of {named[1] if named else platform.processor()}"


def _kaldi(race: pathlib.Path, subset: str) -> dict[str, Any]:
    counts = compare.counts(race / "kaldi" / "sat", subset)
    seconds = sum(json.loads((race / "kaldi_sat.json").read_text())["stages"].values())
    return {"wer": compare.wer(counts), "speaker_errors": {k: v[0] for k, v in counts.items()}, "seconds": seconds}


def write_page(output: pathlib.Path) -> None:
    """Of each size that has been run: on `test` if it has any such figure, and else on `dev`."""
    sizes, peers = [], {}
    for size, title in _SIZES.items():
        folder = output / "work" / size
        if not (folder / "made.json").exists():
            continue
        systems = json.loads((folder / "results.json").read_text())["systems"]
        subset = "test" if any("test" in own["sets"] for own in systems.values()) else "dev"
        plan = plan_of(_config(output, size, subset))
        lineages, made = {name: plan.lineage([name]) for name in systems}, (folder / "made.json").read_text()
        sizes.append(paper_page.Size(title, subset, systems, lineages, *json.loads(made)))
        if size == "14h" and (output / "race" / "kaldi_sat.json").exists():
            peers[title] = _kaldi(output / "race", subset)
    (output / "papers.md").write_text(paper_page.write(output, sizes, peers), encoding="utf-8")


def main() -> None:
    parser = librispeech_folders.parser(__doc__)
    parser.add_argument("--size", choices=_SIZES, default="14h", help="The training set.")
    parser.add_argument("--set", choices=["dev", "test"], default="test", help="The set to score.")
    parser.add_argument("--systems", default=",".join(paper_rows.SYSTEMS), help="The rows to make; by default all.")
    given = parser.parse_args()
    librispeech_folders.lay_out(given.download, given.output, given.lexicon, given.lm)
    folder = given.output / "work" / given.size
    jaxpmm.run(_config(given.output, given.size, given.set), folder, given.systems.split(","))
    (folder / "made.json").write_text(json.dumps([_commit(), _machine()]))
    write_page(given.output)


if __name__ == "__main__":
    main()
