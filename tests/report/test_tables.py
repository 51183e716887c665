import csv
import io

from jaxpmm._src.report import tables


def test_results_table_leaves_unscored_ancestors_blank():
    mono = {"parent": None, "gaussians": 120, "parameters": 9480, "train_seconds": 3, "sets": {}}
    tri = {"parent": "mono", "gaussians": 1500, "parameters": 118500, "train_seconds": 12.34}
    results = {"systems": {"mono": mono, "tri": tri | {"sets": {"dev": {"wer": 0}, "test": {"wer": 25.126}}}}}
    assert tables.results_table(results).splitlines() == [
        "system  parent  Gaussians  parameters  train s  dev WER %  test WER %",
        "mono    -             120       9,480      3.0          -           -",
        "tri     mono        1,500     118,500     12.3       0.00       25.13",
    ]


def test_text_table_keeps_small_numbers_and_one_line_a_row():
    rows = [{"name": "語語語", "rate": 1e-5}, {"name": "a\nb", "on": "yes"}]
    assert tables.text_table(rows) == "name     rate  on\n語語語  1e-05  -\na b         -  yes\n"
    assert tables.text_table([]) == ""


def test_csv_keeps_formulas_as_text_and_numbers_as_numbers():
    rows = [{"=key": "=1+1", "value": -1.5}, {"=key": 'a, "b"\né', "more": "\t@SUM(A1)"}]
    with io.StringIO(tables.csv_table(rows), newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=key", "value", "more"],
            ["'=1+1", "-1.5", ""],
            ['a, "b"\né', "", "'\t@SUM(A1)"],
        ]
