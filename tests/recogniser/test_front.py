"""The projection, VTLN and the cutting of long recordings, on synthetic data."""

import numpy as np
import scipy.stats
import soundfile

from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.features.context import splice
from jaxpmm._src.recogniser import batches, vtln
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions
from jaxpmm._src.recogniser.projection import Projection

RNG = np.random.default_rng(0)


def test_a_projection_never_splices_across_utterances():
    projection, lengths = Projection(2, RNG.normal(size=(6, 15)), RNG.normal(size=6), 4), np.array([1, 0, 4100, 7])
    frames = RNG.normal(size=(lengths.sum(), 3)).astype(np.float32)
    parts = [
        splice(x, 2) @ projection.matrix[:4].T + projection.bias[:4] for x in np.split(frames, lengths.cumsum()[:-1])
    ]
    np.testing.assert_allclose(projection.apply(frames, lengths), np.concatenate(parts), atol=1e-4)


def test_the_remainder_completes_a_density_of_the_input():
    projection, frames = (
        Projection(0, RNG.normal(size=(3, 3)), np.zeros(3), 1),
        RNG.normal(size=(20, 3)).astype(np.float32),
    )
    expected = scipy.stats.multivariate_normal(cov=np.linalg.inv(projection.matrix.T @ projection.matrix)).logpdf(
        frames
    )
    found = scipy.stats.norm.logpdf(projection.apply(frames)).sum() + projection.remainder(frames)
    np.testing.assert_allclose(found, expected.sum(), rtol=1e-4)


def test_the_warp_follows_a_change_of_speed(lab, tmp_path):
    front, speakers = FrontEnd(FeatureOptions(), FrontOptions(vtln=True), 8000), sorted((lab.root / "train").iterdir())
    warper = vtln.train_warper([front.warped(read_inputs([speaker])) for speaker in speakers])
    warps = np.array(
        [[warper.choose(front.warped(read_inputs([s]), speed)) for speed in (0.94, 1.06)] for s in speakers]
    )
    assert np.median(warps[:, 0] / warps[:, 1]) > 1.06
    soundfile.write(tmp_path / "short.wav", RNG.normal(0, 0.1, 4000), 8000)
    assert warper.choose(front.warped(read_inputs([tmp_path]))) == 1.0


def test_a_long_recording_is_cut_in_its_pauses():
    statics = np.ones((9000, 2), np.float32)
    statics[2000:2040] = statics[4700:4740] = statics[7000:7040] = 0
    bounds = batches.cut(statics)
    assert len(bounds) == 5 and not statics[bounds[1:-1]].any() and batches.cut(statics[:3900]) == [0, 3900]
