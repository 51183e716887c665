"""The page of the papers' systems, written from the `results.json` of one or more sizes of corpus."""

import pathlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from experiments import paper_rows, plots
from jaxpmm._src.scoring import significance

Systems = Mapping[str, Any]  # As in `results.json`.

PICTURE = "figures/parameters.svg"
_COLUMNS = "system | parameters | training | decoding | WER | against | change | published | its table"
_HEAD = """# The papers' systems

`python -m experiments.table` wrote this page. [data.md](data.md#librispeech14) says what it needs, and
[results.md](results.md#the-papers-methods) what it shows.

Word error rates are in per cent. Changes are relative, with 95% intervals from a paired bootstrap over speakers. The
published ones are from Sim, *Structured Precision Matrix Modelling for Speech Recognition* (2006), on 72 to 2,180 hours
of telephone speech. Times are in minutes, and training counts all of a system's ancestors. **`hlda` projects by LDA
here**, and [configs.md](configs.md#systems) has the other names.
"""


class Size(NamedTuple):
    """A corpus's `name`, the `subset` that is scored, the systems, the steps that each needed, and their source."""

    name: str
    subset: str
    systems: Systems
    lineages: Mapping[str, list[str]]
    commit: str
    machine: str

    def figures(self, system: str) -> dict[str, Any] | None:
        """A figure from another system's lattices cannot be compared with those of a search."""
        found = self.systems.get(system, {}).get("sets", {}).get(self.subset)
        return None if not found or found.get("rescored") else found


def _change(own: Mapping[str, Any], other: Mapping[str, Any]) -> str:
    errors = own["speaker_errors"]
    found = significance.relative_change(list(errors.values()), [other["speaker_errors"][name] for name in errors])
    return str(found).replace("-", "−") + ("" if found.high < 0 else ": no gain shown")


def _line(size: Size, row: paper_rows.Row, own: Mapping[str, Any]) -> str:
    other, (new, old, table) = size.figures(row.against), row.published or (0, 0, "")
    seconds = sum(size.systems[name]["train_seconds"] for name in size.lineages[row.system])
    cells = (
        f"`{row.system}`",
        f"{size.systems[row.system]['parameters'] / 1e6:.2f} M",
        f"{seconds / 60:.0f}",
        f"{own['decode_seconds'] / 60:.1f}",
        f"{own['wer']:.2f}",
        f"`{row.against}`" if other else "",
        _change(own, other) if other else "",
        f"{new / old - 1:+.1%}".replace("-", "−") if other and table else "",
        table if other else "",
    )
    return f"| {' | '.join(cells)} |"


def _table(size: Size) -> list[str]:
    lines = [f"## {size.name}, on `{size.subset}`", "", f"From commit `{size.commit}`, on {size.machine}.", ""]
    lines += [f"| {_COLUMNS} |", "|" + " --- |" * (_COLUMNS.count("|") + 1)]
    for title, rows in paper_rows.GROUPS.items():
        found = [_line(size, row, own) for row in rows if (own := size.figures(row.system))]
        lines += [f"| **{title}** |" + " |" * _COLUMNS.count("|"), *found] if found else []
    missing = ", ".join(f"`{name}`" for name in paper_rows.SYSTEMS if not size.figures(name))
    return [*lines, "", *([f"Not run at this size: {missing}.", ""] if missing else [])]


def _peer(size: Size, peer: Mapping[str, Any]) -> list[str]:
    ours = {name: own for name in ("hlda_sat_mpe", "spam_sat_mpe", "schedule") if (own := size.figures(name))}
    changes = "".join(f" From it, `{name}` is {_change(own, peer)}." for name, own in ours.items())
    about = f"With the same lexicon and trigram, Kaldi's SAT has {peer['wer']:.2f}"
    return [f"{about}, in {peer['seconds'] / 60:.0f} minutes from audio to scores.{changes}", ""]


def _picture(size: Size, path: pathlib.Path) -> None:
    lines = {}
    for family, names in paper_rows.FAMILIES.items():
        found = [(size.systems[name]["parameters"] / 1e6, own["wer"]) for name in names if (own := size.figures(name))]
        if found:
            lines[family] = tuple(zip(*sorted(found)))
    plots.plot_lines(path, lines, "parameters, in millions", f"WER on {size.subset}, {size.name}")


def write(folder: pathlib.Path, sizes: list[Size], peers: Mapping[str, Any]) -> str:
    """Draws the picture into `folder`, and returns the page. `peers` has Kaldi's figures, by the name of a size."""
    lines = [_HEAD]
    for size in sizes:
        lines += _table(size) + (_peer(size, peers[size.name]) if size.name in peers else [])
    drawn = [name for names in paper_rows.FAMILIES.values() for name in names]
    fullest = max(sizes, key=lambda size: sum(bool(size.figures(name)) for name in drawn))
    if any(map(fullest.figures, drawn)):
        _picture(fullest, folder / PICTURE)
        lines += [f"![WER against parameters, for each family]({PICTURE})", ""]
    return "\n".join(lines)
