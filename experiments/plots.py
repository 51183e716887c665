"""Pictures for papers and the manual. Each is written as SVG or PNG, by the extension of its path."""

import contextlib
import os
import pathlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from jaxpmm._src import errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = str | os.PathLike[str]

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # A phone or a name may hold dollar signs.
    "svg.fonttype": "none",  # Text as text, not outlines, is far smaller.
    "svg.hashsalt": "jaxpmm",  # The same picture gives the same bytes.
}


def plot_trajectory(
    path: Path,
    observations: npt.ArrayLike,
    static_mean: npt.ArrayLike,
    static_std: npt.ArrayLike,
    varying_mean: npt.ArrayLike,
    varying_std: npt.ArrayLike,
    phones: Sequence[tuple[str, int, int]] = (),
    ylabel: str = "feature",
) -> None:
    """One dimension of one utterance, against the Gaussians aligned with it in a static and a time-varying model.

    Args:
      path: The file to write.
      observations: The feature at each frame [T].
      static_mean: The mean of the static model at each frame [T].
      static_std: Its standard deviation [T].
      varying_mean: The mean of the time-varying model [T].
      varying_std: Its standard deviation [T].
      phones: The name, first frame and end frame (one past the last) of each phone.
      ylabel: The name of the dimension.
    """
    series = [np.asarray(x) for x in (observations, static_mean, static_std, varying_mean, varying_std)]
    if series[0].ndim != 1 or any(x.shape != series[0].shape for x in series):
        raise errors.InputError(f"needs five arrays of one shape [T], not {[x.shape for x in series]}")
    frames = np.arange(len(series[0]))
    with _figure(path, 8, 4.4) as figure:
        panels = figure.subplots(2, sharex=True, sharey=True)
        models = [("static", "C0", "mid", series[1], series[2]), ("time-varying", "C1", None, series[3], series[4])]
        for axes, (name, colour, step, mean, std) in zip(panels, models):
            axes.fill_between(frames, mean - std, mean + std, step=step, color=colour, alpha=0.22, linewidth=0)
            label = f"{name} mean ± standard deviation"
            axes.plot(frames, mean, colour, drawstyle="steps-mid" if step else "default", label=label)
            (observed,) = axes.plot(frames, series[0], "k", linewidth=0.8)
            for boundary in sorted({frame for _, *ends in phones for frame in ends}):
                axes.axvline(boundary - 0.5, color="0.8", linewidth=0.6, zorder=0)
            axes.set_ylabel(ylabel)
            axes.margins(x=0)
        observed.set_label("observed")
        panels[1].set_xlabel("frame")
        if len(phones):
            top = panels[0].secondary_xaxis("top")
            top.set_xticks([(start + end - 1) / 2 for _, start, end in phones], [name for name, _, _ in phones])
            top.tick_params(length=0)
        figure.legend(loc="outside lower center", ncols=3)


def plot_splines(
    path: Path,
    conditioning: npt.ArrayLike,
    mean_curves: npt.ArrayLike,
    std_curves: npt.ArrayLike,
    names: Sequence[str],
    xlabel: str = "conditioning variable",
) -> None:
    """K means and standard deviations, each [K, N], as functions of a conditioning variable [N] such as the SNR."""
    x, means, stds = np.asarray(conditioning), np.asarray(mean_curves), np.asarray(std_curves)
    if not means.shape == stds.shape == (len(names), x.size):
        raise errors.InputError(f"needs curves of shape {(len(names), x.size)}, not {means.shape} and {stds.shape}")
    with _figure(path, 8, 3.2) as figure:
        for axes, curves, ylabel in zip(figure.subplots(1, 2), (means, stds), ("mean", "standard deviation")):
            lines = [axes.plot(x, curve, **_line_style(k))[0] for k, curve in enumerate(curves)]
            axes.set(xlabel=xlabel, ylabel=ylabel)
        figure.legend(lines, names, loc="outside right upper")


def plot_lines(
    path: Path,
    lines: Mapping[str, tuple[npt.ArrayLike, npt.ArrayLike]],
    xlabel: str,
    ylabel: str,
    log_x: bool = False,
) -> None:
    """A line with markers for each named `(x, y)`. A line of one point shows as a marker."""
    from matplotlib import ticker

    for name, (x, y) in lines.items():
        if np.shape(x) != np.shape(y):
            raise errors.InputError(f"{name!r} has x of shape {np.shape(x)} but y of shape {np.shape(y)}")
        if log_x and np.any(np.asarray(x) <= 0):
            raise errors.InputError(f"{name!r} has an x that is not positive, which a log axis cannot show")
    with _figure(path, 6.4, 3.6) as figure:
        axes = figure.subplots()
        drawn = [
            axes.plot(x, y, marker="osD^v"[k % 5], markersize=4, **_line_style(k))[0]
            for k, (x, y) in enumerate(lines.values())
        ]
        if log_x:
            axes.set_xscale("log")
            decades = np.ptp(np.log10(axes.get_xlim()))
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
            axes.xaxis.set_major_formatter("{x:,.10g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        elif all(np.asarray(x).dtype.kind in "iu" for x, _ in lines.values()):
            axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
        axes.set(xlabel=xlabel, ylabel=ylabel)
        axes.grid(color="0.92")
        figure.legend(drawn, list(lines), loc="outside right upper")


def _line_style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "linestyle": ("-", "--", ":", "-.")[index // 10 % 4]}


@contextlib.contextmanager
def _figure(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure that is saved at the end. Without pyplot, it needs no screen and leaves the user's settings alone."""
    import matplotlib
    from matplotlib.figure import Figure

    path = pathlib.Path(path)
    if path.suffix.lower() not in (".svg", ".png"):
        raise errors.InputError("a picture's name must end in .svg or .png", path)
    with matplotlib.rc_context(_STYLE):
        figure = Figure((width, height), layout="constrained")
        yield figure
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=130, metadata={"Date": None} if path.suffix.lower() == ".svg" else None)
        except OSError as error:
            raise errors.InputError(f"cannot write the picture: {error.strerror}", path) from None
