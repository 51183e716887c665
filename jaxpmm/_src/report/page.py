"""Writes a work folder's results as one HTML page, which needs no scripts, other files or network."""

import dataclasses
import os
import pathlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jinja2
import numpy as np

from jaxpmm._src import work_folder
from jaxpmm._src.report import charts, results
from jaxpmm._src.scoring import scoring, significance
from jaxpmm._src.writer import Writer

_WORST_UTTERANCES = 5
_WORDS_SHOWN = 120
_SPEAKERS_SHOWN = 40


@dataclasses.dataclass
class _Row:
    """One system on one set. All after `figures` needs the hypotheses; all after `worst` needs an ancestor's too."""

    name: str
    figures: Mapping[str, Any]
    score: scoring.Score | None = None
    interval: tuple[float, float] | None = None
    worst: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    baseline: str | None = None
    change: significance.Change | None = None
    p_value: float | None = None


def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(pathlib.Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, tick=_tick)
    return environment


def write_report(workdir: str | os.PathLike[str]) -> pathlib.Path:
    """Writes `workdir/report.html` and returns its path.

    Raises:
      InputError: `results.json` is missing or damaged. Missing hypotheses or references only leave out what needs them.
    """
    workdir = pathlib.Path(workdir)
    contents, path = results.read_results(workdir), workdir / "report.html"
    work_folder.upgrade(workdir)
    Writer().require([path])
    branches = dict(_tree(contents["systems"]))
    systems = {name: contents["systems"][name] for name in branches}
    set_names = dict.fromkeys(set_name for system in contents["systems"].values() for set_name in system["sets"])
    page = (
        templates()
        .get_template("page.html")
        .render(
            corpus=contents.get("corpus"),
            synthetic=contents.get("synthetic"),
            systems=systems,
            branches=branches,
            sets=[_set_section(workdir, systems, set_name) for set_name in set_names],
            curves=[(name, chart) for name, system in systems.items() for chart in _curves(system)],
        )
    )
    Writer().write(path, page)
    return path


def _tree(systems: results.Systems, parent: str | None = None, stem: str = "") -> Iterator[tuple[str, str]]:
    """Each system, depth first, with the lines that join it to its parent."""
    children = [name for name, s in systems.items() if (s["parent"] if s["parent"] in systems else None) == parent]
    for name in children:
        joint, below = ("", "") if parent is None else ("└ ", "  ") if name == children[-1] else ("├ ", "│ ")
        yield name, stem + joint
        yield from _tree(systems, name, stem + below)


def _set_section(workdir: pathlib.Path, systems: results.Systems, set_name: str) -> dict[str, Any]:
    scores, problems = results.read_scores(workdir, systems, set_name)
    rows = [_row(systems, name, set_name, scores) for name, system in systems.items() if set_name in system["sets"]]
    ranked = sorted(rows, key=lambda row: row.figures["wer"])
    scored = [(row.name, row.score) for row in ranked if row.score]
    by_speaker = scored[0][1].by_speaker if scored else {}
    speakers = sorted(by_speaker, key=lambda speaker: -by_speaker[speaker].wer)[:_SPEAKERS_SHOWN]
    speaker_wers = [score.by_speaker[speaker].wer for _, score in scored for speaker in speakers]
    costs = {
        "parameters": [systems[row.name]["parameters"] for row in rows],
        "seconds of training, with ancestors": [_total_seconds(systems, row.name) for row in rows],
        "seconds of decoding": [row.figures["decode_seconds"] for row in rows],
    }
    scatters = [
        charts.scatter(cost, [charts.Point(row.name, x, row.figures["wer"]) for row, x in zip(rows, xs) if x])
        for cost, xs in costs.items()
    ]
    return {
        "name": set_name,
        "rows": rows,
        "ranked": ranked,
        "scored": scored,
        "problems": problems,
        "wer_axis": charts.axis([x for row in rows for x in (row.figures["wer"], *(row.interval or ()))], 8, 212),
        "speakers": speakers,
        "over_speakers": len(by_speaker) >= significance.LEAST_SPEAKERS,
        "shade": charts.axis(speaker_wers, 0, 55) if speakers else None,
        "scatters": [chart for chart in scatters if chart],
    }


def _row(systems: results.Systems, name: str, set_name: str, scores: Mapping[str, scoring.Score]) -> _Row:
    row = _Row(name, systems[name]["sets"][set_name], scores.get(name))
    if row.score is None:
        return row
    wrong = _errors(row.score)
    words = [counts.words for counts in _units(row.score)]
    row.interval = significance.wer_interval(wrong, words)
    row.worst = _worst_utterances(row.score)
    row.baseline = next((ancestor for ancestor in results.ancestors(systems, name) if ancestor in scores), None)
    if row.baseline is not None:
        baseline = scores[row.baseline]
        row.change = significance.relative_change(wrong, _errors(baseline))
        row.p_value = significance.paired_p_value(wrong, _errors(baseline))
    return row


def _units(score: scoring.Score) -> Iterable[scoring.Counts]:
    return (score.by_speaker if len(score.by_speaker) >= significance.LEAST_SPEAKERS else score.by_utterance).values()


def _errors(score: scoring.Score) -> np.ndarray:
    return np.array([counts.errors for counts in _units(score)])


def _worst_utterances(score: scoring.Score) -> list[dict[str, Any]]:
    """The utterances with most errors, aligned. Of a long one, only the stretch with most errors."""
    worst = []
    for id, counts in sorted(score.by_utterance.items(), key=lambda item: -item[1].errors)[:_WORST_UTTERANCES]:
        if counts.errors:
            pairs = scoring.align_words(score.references[id], score.hypotheses.get(id, ()))
            shown = min(len(pairs), _WORDS_SHOWN)
            start = np.argmax(np.convolve([r != h for r, h in pairs], np.ones(shown), "valid"))
            worst.append({"id": id, "counts": counts, "pairs": pairs[start : start + shown], "cut": shown < len(pairs)})
    return worst


def _total_seconds(systems: results.Systems, name: str) -> float:
    return sum(systems[stage]["train_seconds"] or 0 for stage in (name, *results.ancestors(systems, name)))


def _curves(system: Mapping[str, Any]) -> list[charts.Chart]:
    curves = dict(system["curves"])
    if system["criterion"] not in curves.values():
        curves["criterion"] = system["criterion"]
    return [chart for title, values in curves.items() if (chart := charts.curve(title, values))]


def _number(value: float | None, spec: str = ",.0f") -> str:
    return "–" if value is None else format(value, spec).replace("-", "−")


def _tick(value: float) -> str:
    size, suffix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e4 else (1, "")
    return _number(round(value / size, 12) + 0.0, ".7g") + suffix
