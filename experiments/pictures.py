"""Pictures of what time-varying systems have learnt.

python -m experiments.pictures trajectory --model=DIR/fmpe_pmpe_mpe --audio=FILE --output=trajectory.svg
python -m experiments.pictures splines --model=DIR/vphmm_mce --word=SEVEN --output=splines.svg
python -m experiments.pictures sweep --workdir=DIR --x=spam.family.order --output=order.svg
"""

import csv
import pathlib

import numpy as np
from absl import app, flags

from experiments import plots
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.lattices import accuracy, paths
from jaxpmm._src.precision.statistics import covariances
from jaxpmm._src.recogniser import finders, passes
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.splines import splines as spline_model

_MODEL = flags.DEFINE_string("model", "", "A system's folder.")
_AUDIO = flags.DEFINE_string("audio", "", "For trajectory: an utterance, of which the start is drawn.")
_WORD = flags.DEFINE_string("word", "", "For splines: the word whose states are drawn.")
_DIMENSION = flags.DEFINE_integer("dimension", 1, "The dimension of the frames to draw.")
_WORKDIR = flags.DEFINE_string("workdir", "", "For sweep: its work folder.")
_X = flags.DEFINE_string("x", "", "For sweep: the key on the horizontal axis.")
_Y = flags.DEFINE_string("y", "dev_wer", "For sweep: the column on the vertical axis.")
_OUTPUT = flags.DEFINE_string("output", None, "The picture, SVG or PNG.", required=True)
_FRAMES = 150


def trajectory() -> None:
    """The observations, and the mean and deviation of each frame's best component, static and time-varying."""
    from jaxpmm._src.gaussians.linear import component_scores
    from jaxpmm._src.varying.trajectory import Trajectory

    stored, d = FORMAT.load(pathlib.Path(_MODEL.value, MODEL_FILE)), _DIMENSION.value
    system, finder = stored["model"], finders.decoding(Graphs(stored["lm"], pathlib.Path(_MODEL.value)))
    statics = system.front.extract(read_inputs([_AUDIO.value]))[1][0].frames
    speech = passes.Speech([""], lambda _: [statics])
    speaker = passes.adapt(system, speech, finder)[""]
    ((lattice, system),) = passes.run(system, speech, {"": speaker}, finder, system.search.options)
    if lattice is None or not isinstance(system.transforms[-1], Trajectory):
        raise app.UsageError("this needs a time-varying system, and speech enough for it")
    path, mixtures = paths.path_lattice(lattice, paths.best_path(lattice, system.search.scales)), system.mixtures
    frames = passes.rows_of(system.static().replace(transforms=system.transforms[:-1]), statics, speaker)[:_FRAMES]
    rows, states = passes.rows_of(system, statics, speaker)[:_FRAMES], paths.frame_labels(path)[:_FRAMES] // KINDS
    best = np.where(mixtures.states == states[:, None], component_scores(system.linear(), rows), -np.inf).argmax(1)
    mean, deviation = mixtures.gaussians.means[best, d], np.sqrt(covariances(mixtures.gaussians.take(best))[:, d, d])
    scale = rows[:, system.dimension + d] if system.scaled else 1
    timed = zip(*accuracy.timed_phones(path, system.tree.labels)[1:])
    phones = [
        (system.dictionary.phones[phone], start, min(end, _FRAMES)) for phone, start, end in timed if start < _FRAMES
    ]
    plots.plot_trajectory(
        _OUTPUT.value, frames[:, d], mean, deviation, mean + frames[:, d] - rows[:, d], deviation / scale, phones
    )


def splines() -> None:
    """The heaviest component of some of a word's states, against the conditioning value."""
    system, d = FORMAT.load(pathlib.Path(_MODEL.value, MODEL_FILE))["model"], _DIMENSION.value
    dictionary, mixtures, trained = system.dictionary, system.mixtures, system.part(spline_model.Splines)
    unit = dictionary.spelling(dictionary.first[dictionary.index[_WORD.value]])[0]
    states = system.tree.expand(np.full((1, 2 * system.tree.reach + 1), unit)) // KINDS
    steps = np.unique(np.linspace(0, len(states) - 1, 5).astype(int))
    best = np.where(mixtures.states == states[steps, None], mixtures.log_weights, -np.inf).argmax(1)
    values, curves = np.linspace(*trained.knots[d, [0, -1]], 60), spline_model.curves(mixtures, trained)
    phi = np.asarray(spline_model.basis(trained, values[:, None]))[:, d]
    means, scales = (
        np.broadcast_to(x[:, d][:, best], (len(phi), len(best))).T @ phi for x in (curves.means, curves.scales)
    )
    deviations = 1 / (scales * np.sqrt(curves.precisions[d][best])[:, None])
    plots.plot_splines(_OUTPUT.value, values, means, deviations, [f"{_WORD.value}, state {step + 1}" for step in steps])


def sweep() -> None:
    """A line for each system of a sweep. A baseline has no place on the axis."""
    with pathlib.Path(_WORKDIR.value, "sweep.csv").open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["status"] == "done" and row[_X.value]]
    points = {
        name: [(float(r[_X.value]), float(r[_Y.value])) for r in rows if r["system"] == name]
        for name in {r["system"] for r in rows}
    }
    lines = {name: tuple(np.array(sorted(own)).T) for name, own in points.items()}
    plots.plot_lines(_OUTPUT.value, lines, _X.value, _Y.value, log_x=True)  # type: ignore[arg-type]


def main(arguments: list[str]) -> None:
    pictures = {picture.__name__: picture for picture in (trajectory, splines, sweep)}
    if len(arguments) != 2 or arguments[1] not in pictures:
        raise app.UsageError(f"name one of {', '.join(pictures)}")
    pictures[arguments[1]]()


if __name__ == "__main__":
    app.run(main)
