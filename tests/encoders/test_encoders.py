"""Tiny encoders with random weights, against what `transformers` gave for them: see experiments/peers/encoders.py."""

import json
import pathlib
import shutil
import sys

import numpy as np
import pytest
import safetensors.numpy

import jaxpmm
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.encoders import pretrained
from jaxpmm._src.encoders.encoder import Encoder
from jaxpmm._src.features.spectrum import Framing
from jaxpmm._src.training import chunks

RECORDED = pathlib.Path(__file__).parent / "recorded"
EXPECTED = safetensors.numpy.load_file(RECORDED / "expected.safetensors")
SAMPLES = EXPECTED["samples"].astype(np.float32)


def changed(folder, change, kind="whisper"):
    shutil.copytree(RECORDED / kind, folder)
    weights = safetensors.numpy.load_file(folder / "model.safetensors")
    safetensors.numpy.save_file(change(weights), folder / "model.safetensors")
    return str(folder)


def doubled(weights):
    return {name: 2 * own for name, own in weights.items()}


@pytest.mark.parametrize(("kind", "size"), [("whisper", 480_000), ("base", 32_000), ("xlsr", 32_000)])
def test_the_vectors_are_the_publishers(kind, size):
    found, real = pretrained.load(str(RECORDED / kind), 2).hidden(SAMPLES, size)
    np.testing.assert_allclose(np.asarray(found)[real][:40], EXPECTED[kind], atol=2e-4)


def test_the_weights_of_a_whole_recogniser_are_the_same_encoder(tmp_path):
    def as_published(weights):
        old = {"parametrizations.weight.original0": "weight_g", "parametrizations.weight.original1": "weight_v"}
        for new, name in old.items():
            weights[f"encoder.pos_conv_embed.conv.{name}"] = weights.pop(f"encoder.pos_conv_embed.conv.{new}")
        return {f"wav2vec2.{name}": own.astype("f") for name, own in weights.items()} | {"lm_head.bias": np.ones(3)}

    whole = changed(tmp_path / "whole", as_published, "base")
    assert Encoder.named(whole, 0).digest == Encoder.named(str(RECORDED / "base"), 0).digest


@pytest.mark.parametrize(("kind", "centre"), [("whisper", 0), ("base", 200)])
@pytest.mark.parametrize(("seconds", "rate"), [(0.03, 16_000), (30, 16_000), (30.01, 16_000), (83.3, 8_000)])
def test_each_frame_gets_the_vector_of_its_own_time_in_any_window(monkeypatch, kind, centre, seconds, rate):
    def clock(self, samples, size):
        """Vectors that hold the sample at their middle."""
        middles = np.arange(centre, size - centre + 1, 320)[: size // 320]
        real = (middles + centre <= max(len(samples), 400)) | (kind == "whisper")
        return samples.take(middles, mode="clip")[:, None], real

    encoder = Encoder.named(str(RECORDED / kind), 1)
    monkeypatch.setattr(pretrained.Pretrained, "hidden", clock)
    monkeypatch.setattr(pretrained, "_standardised", lambda vectors: vectors)
    framing, times = Framing(rate // 40, rate // 100), np.arange(round(seconds * rate)) / rate
    found = encoder.columns((2**15 * times / 100).astype("f"), rate, framing)[:, 0]
    middles = 0.0125 + 0.01 * np.arange(framing.count(len(times)))
    assert len(found) == len(middles) and np.isfinite(found).all()
    np.testing.assert_allclose(100 * found[:-4], middles[:-4], atol=0.001)  # The ends have no neighbours.


@pytest.mark.parametrize("kind", ["whisper", "base"])
@pytest.mark.parametrize("length", [0, 399, 400, 5000])
def test_silence_of_any_length_has_finite_vectors(kind, length):
    found = Encoder.named(str(RECORDED / kind), 0).columns(np.zeros(length, "f"), 16_000, Framing(400, 160))
    assert found.shape == (Framing(400, 160).count(length), 8) and np.isfinite(found).all()


def test_a_folder_that_is_no_encoder_says_why(tmp_path):
    lacking = changed(tmp_path / "lacking", lambda weights: {k: v for k, v in weights.items() if "1.fc2" not in k})
    other, cut = (shutil.copytree(RECORDED / "base", tmp_path / name) for name in ("other", "cut"))
    (other / "config.json").write_text(json.dumps({"model_type": "bert"}))
    (cut / "model.safetensors").write_bytes((cut / "model.safetensors").read_bytes()[:-9])
    causes = {lacking: "lacks 'feed_forward", other: "bert, and not whisper", cut: "cut", tmp_path: "config.json"}
    for folder, cause in causes.items():
        with pytest.raises(jaxpmm.InputError, match="cannot be used as an encoder") as error:
            Encoder.named(str(folder), 0)
        assert cause in str(error.value)
    with pytest.raises(jaxpmm.InputError, match="has 3 layers"):
        Encoder.named(str(RECORDED / "base"), 4)


def test_a_model_keeps_to_its_commit_when_the_hub_moves_on(tmp_path, monkeypatch):
    from huggingface_hub import constants

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    (repository := tmp_path / "models--some--encoder" / "refs").mkdir(parents=True)
    found = []
    for commit, change in (("a" * 40, dict), ("b" * 40, doubled)):
        changed(repository.parent / "snapshots" / commit, change)
        (repository / "main").write_text(commit)
        pretrained._downloaded.cache_clear()
        found.append(Encoder.named("some/encoder", 0))
    assert found[0].loaded().digest == found[0].digest != found[1].digest
    with pytest.raises(jaxpmm.InputError, match="some/other is no folder, and the hub did not give"):
        Encoder.named("some/other", 0)
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(jaxpmm.InputError, match="extra `encoder`"):
        Encoder.named("some/third", 0)


def test_a_cascade_reads_the_encoder_and_the_gaussians_can_still_be_trained(lab, tmp_path):
    config = lab.config({"features.encoder": str(RECORDED / "whisper"), "sets": ("test",), "hlda.dimension": 7})
    config.cascade = jaxpmm.step("cascade", epochs=6.0, layers=1, width=16, units=16, dimension=8, batch=8)
    config.self_training.update(leaves=2, cascade={"epochs": 1.0})
    results = lab.run(tmp_path, "hlda", name := "hlda_cascade_mpe_self_training", config=config)
    recogniser = jaxpmm.Recogniser(tmp_path / name)
    model, rows = recogniser.model, next(iter(recogniser.frames(lab.speaker).values()))
    assert model.part(CascadeScorer).cascade.entry.shape == (3 * (7 + 8), 16) and rows.shape[1] == 7 + 8
    np.testing.assert_allclose(model.log_likelihoods(rows), model.static().log_likelihoods(rows[:, :7]), rtol=1e-5)
    assert (np.diff(results["hlda_cascade_mpe"]["criterion"]) > 0).all()
    assert results[name]["sets"]["test"]["wer"] < results["hlda"]["sets"]["test"]["wer"] + 3


def test_a_system_trains_on_an_encoder_and_accepts_no_other(lab, tmp_path, call, monkeypatch):
    monkeypatch.setattr(chunks, "_PIECE_VALUES", 20_000)
    folder = shutil.copytree(RECORDED / "whisper", tmp_path / "encoder")
    config = lab.config({"features.encoder": str(folder), "sets": ("test",), "hlda.dimension": 7})
    results, model = lab.run(tmp_path / "work", "hlda_sat", config=config), tmp_path / "work" / "hlda_sat"
    system = jaxpmm.Recogniser(model).model
    matrix, first = system.projection.matrix, system.adaptive.first
    assert first.search.options.lm_scale == 2.25 * config.search.lm_scale
    assert system.searching(first.search.options).adaptive.first.search.options == first.search.options
    assert matrix.shape == (8 + 8, 8 + 8) and np.abs(matrix[:7, 8:]).max() > 0.1
    assert results["hlda_sat"]["sets"]["test"]["wer"] < 50
    moved = folder.rename(tmp_path / "moved")
    pretrained._read.cache_clear()
    assert "give --encoder" in call("decode", f"--model={model}", lab.speaker, status=1)
    other = changed(tmp_path / "other", doubled)
    assert "weights differ" in call("decode", f"--model={model}", f"--encoder={other}", lab.speaker, status=1)
    lines = call("decode", f"--model={model}", f"--encoder={moved}", lab.speaker).splitlines()
    assert lines and set(lines) <= set((tmp_path / "work/hypotheses/hlda_sat/test.hyp").read_text().splitlines())
    assert all(own.words for own in jaxpmm.Recogniser(model, encoder=moved).align(lab.speaker))
    with pytest.raises(jaxpmm.InputError, match="trained with no encoder"):
        jaxpmm.Recogniser(lab.model("mono"), encoder=moved)
