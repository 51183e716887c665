from xml.etree import ElementTree

import numpy as np
import pytest

from experiments import plots
from jaxpmm._src import errors


def texts(path):
    return {element.text for element in ElementTree.parse(path).iterfind(".//{*}text")}


def test_trajectory_names_its_phones(tmp_path):
    x = np.sin(np.arange(60) / 5)
    plots.plot_trajectory(tmp_path / "t.svg", x, x.round(), 0 * x + 1, x, x**2, [("$a$", 0, 20), ("<sil>", 20, 60)])
    assert {"$a$", "<sil>", "observed"} <= texts(tmp_path / "t.svg")
    assert (tmp_path / "t.svg").stat().st_size < 40_000


def test_splines_as_png(tmp_path):
    x = np.linspace(0, 20, 30)
    plots.plot_splines(tmp_path / "new" / "s.PNG", x, [x, -x], [x + 1, x + 2], ["c1", "c2"])
    assert (tmp_path / "new" / "s.PNG").read_bytes().startswith(b"\x89PNG")


def test_lines_have_plain_log_ticks_and_repeatable_bytes(tmp_path):
    for name in ("a.svg", "b.svg"):
        lines = {"spam": ([10, 40, 160], [24, 23, 22]), "full": ([780], [22.5])}
        plots.plot_lines(tmp_path / name, lines, "basis order", "WER %", log_x=True)
    assert {"spam", "full", "basis order", "WER %", "20", "500"} <= texts(tmp_path / "a.svg")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()


@pytest.mark.parametrize(
    ("name", "line", "cause"),
    [("a.txt", ([1], [1]), "svg or .png"), ("a.svg", ([1], [1, 2]), "shape"), ("a.svg", ([0], [1]), "not positive")],
)
def test_bad_pictures_are_refused(tmp_path, name, line, cause):
    with pytest.raises(errors.InputError, match=cause):
        plots.plot_lines(tmp_path / name, {"line": line}, "x", "y", log_x=True)
