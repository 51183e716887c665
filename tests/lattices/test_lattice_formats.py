"""The lattice writers, against text written out by hand from the formats' definitions."""

from synthetic_lattices import LABELS, build

from jaxpmm._src.lattices import lattice_formats
from jaxpmm._src.lattices.lattice import Scales

LATTICE = build(
    [0, 3, 7, 7],
    [
        (0, 1, 0, -0.5, -100.25, [(0, 3)]),
        (0, 2, 1, -2, -300, [(1, 1), (2, 2), (3, 1), (4, 2), (5, 1)]),
        (1, 2, 2, -1.25, -200.5, [(1, 3), (2, 1)]),
        (2, 3, 0, 0, 0, []),
    ],
)


def test_slf():
    words, phones = ["<eps>", "'tis", "é\\d'"], ["sil", "a:", "t", "k"]
    text = lattice_formats.to_slf(LATTICE, words, phones, LABELS, 0.01, "my file", Scales(10, 0.5))
    assert text.splitlines() == [
        "VERSION=1.0",
        r"UTTERANCE=my\040file",
        "lmscale=10 wdpenalty=-5",
        "N=4 L=4",
        "I=0 t=0.0",
        "I=1 t=0.03",
        "I=2 t=0.07",
        "I=3 t=0.07",
        "J=0 S=0 E=1 W=!NULL a=-100.250 l=-0.5000 d=:sil,0.03:",
        r"J=1 S=0 E=2 W=\'tis a=-300.000 l=-2.0000 d=:a;,0.03:t,0.04:",
        r"J=2 S=1 E=2 W=\303\251\\d' a=-200.500 l=-1.2500 d=:a;,0.04:",
        "J=3 S=2 E=3 W=!NULL a=0.000 l=0.0000",
    ]


def test_kaldi_text():
    assert lattice_formats.to_kaldi_text(LATTICE, "utterance").split("\n") == [
        "utterance ",
        "0\t1\t0\t0.5,100.25,1_1_1",
        "0\t2\t1\t2,300,2_3_3_4_5_5_6",
        "1\t2\t2\t1.25,200.5,2_2_2_3",
        "2\t3\t0\t0,0,",
        "3\t0,0,",
        "",
        "",
    ]
