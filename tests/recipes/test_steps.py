"""Each kind of step on synthetic speech: it trains, is stored, and decodes from its own folder."""

import shutil

import numpy as np
import pytest
import soundfile

import jaxpmm
from jaxpmm import step, system
from jaxpmm._src.recogniser.formats import FORMAT

pytestmark = pytest.mark.xdist_group("lab")

TREE = {"iterations": 4, "leaves": 70, "gaussians": 160, "max_components": 4}
VARIANTS = {
    "baum_welch": ("mono", [step("tree", training="baum_welch", realign_every=1, **TREE)]),
    "quinphones": ("mono", [step("tree", reach=2, power=0.0, **TREE)]),
    "third_deltas": ("tri", [step("projection", method="lda", splice=0, dimension=20, stc_iterations=(1,), **TREE)]),
    "plp_vtln": (
        "tri",
        [
            step(
                "retrain",
                features={"kind": "plp", "num_ceps": 7, "pitch": True},
                front={"vtln": True, "normalise": "gaussianise"},
            )
        ],
    ),
    "perturbed": ("mono", [step("perturb", speeds=(1.0, 1.1)), step("tree", **TREE)]),
    "wide_stc": ("hlda", [step("family", family={"name": "stc"}, extra_dimensions=2, bases=2, size=1.2, iterations=1)]),
    "smaller": ("hlda", [step("family", size=0.7, iterations=1)]),
    "boosted_mmi": ("hlda", [step("discriminative", criterion="mmi", boost=0.1, iterations=2)]),
    "smbr": (
        "hlda",
        [
            step(
                "discriminative",
                criterion="smbr",
                prior="mmi",
                soft=True,
                iterations=2,
                lattices={"order": 2, "folds": 2},
            )
        ],
    ),
    "paced_on_fresh_lattices": (
        "hlda_mpe",
        [step("discriminative", iterations=3, paced=True, lattices={"fresh": True})],
    ),
    "mwe": ("hlda", [step("discriminative", criterion="mwe", prior="fixed", statistics="full", iterations=2)]),
    "weights": ("hlda", [step("weights"), step("discriminative", iterations=1)]),
    "stacked": (
        "hlda",
        [step("adaptation", leaves=3, transform={"steps": "cmllr,mllr", "min_count": 500.0}), step("consensus")],
    ),
    "combination": ("hlda_sat", [step("combination", branches=("tri", "hlda"))]),
    "rover": ("hlda", [step("combination", branches=("hlda_mpe", "hlda_mllr"), method="rover", rescore=True)]),
}


def extended(lab, name, parent, steps, overrides=()):
    config = lab.config({"sets": ("test",), **dict(overrides)})
    for i, section in enumerate(steps):
        config[f"step{i}"] = section
    config.systems[name] = system(parent, *(f"step{i}" for i in range(len(steps))))
    return config


def check(lab, workdir, name, config):
    results = lab.run(workdir, "mono", name, config=config)
    assert results[name]["sets"]["test"]["wer"] < 1.25 * results["mono"]["sets"]["test"]["wer"]
    if criterion := results[name].get("criterion"):
        assert criterion[-1] > criterion[0]
    copy = shutil.copytree(workdir / name, workdir / "elsewhere")
    stored = jaxpmm.io.read_transcripts(workdir / name / "test.hyp")
    decoded = jaxpmm.Recogniser(copy).decode(lab.speaker)
    assert decoded and all(tuple(t.text.split()) == stored[t.id] for t in decoded)
    return results[name]


@pytest.mark.parametrize("name", VARIANTS)
def test_variant(lab, tmp_path, name):
    check(lab, tmp_path, "variant", extended(lab, "variant", *VARIANTS[name]))


@pytest.mark.parametrize("name", ["spam_mpe", "spam_sat", "single_fmpe_pmpe_mpe"])
def test_named_system(lab, tmp_path, name):
    check(lab, tmp_path, name, lab.config({"sets": ("test",)}))


def test_lattices_rescored_in_jax_and_on_the_host_agree(lab, tmp_path):
    on_host, in_jax = (
        lab.run(tmp_path, "hlda_mpe", config=lab.config({"mpe.scoring": where})) for where in ("auto", "jax")
    )
    np.testing.assert_allclose(in_jax["hlda_mpe"]["criterion"], on_host["hlda_mpe"]["criterion"], atol=2e-4)


def test_gender_is_chosen_by_likelihood(lab, tmp_path, monkeypatch):
    from jaxpmm._src.recipes import run

    # The synthetic speakers have no gender, so each half of them stands in for one.
    speakers, load = sorted(path.name for path in (lab.root / "train").iterdir()), run.load_corpus

    def with_genders(*arguments):
        corpus = load(*arguments)
        corpus.genders.update({name: "fm"[i >= len(speakers) / 2] for i, name in enumerate(speakers)})
        return corpus

    monkeypatch.setattr(run, "load_corpus", with_genders)
    check(lab, tmp_path, "hlda_mpe_map", lab.config({"sets": ("test",), "mpe_map.iterations": 1}))
    ends = speakers[:2] + speakers[-2:]
    learnt = jaxpmm.Recogniser(tmp_path / "hlda_mpe_map").adapt([lab.root / "train" / name for name in ends])
    assert [learnt._known[name][1].gender for name in ends] == ["f", "f", "m", "m"]


@pytest.mark.parametrize("source", ["snr", "file"])
def test_splines(lab, tmp_path, source):
    values = tmp_path / "rates.txt"
    values.write_text("".join(f"{path.stem} {len(path.read_text()) % 3}\n" for path in lab.root.glob("*/*/*.txt")))
    ml = step("splines", iterations=1, categorical=source == "file", shared=4, ridge=5.0)
    mce = step("splines", iterations=1, discriminative=True, variances=True, smoothing=20.0)
    overrides = {"features.snr": True} if source == "snr" else {"conditioning": str(values)}
    config = extended(lab, "vphmm", "mono", [ml, mce] if source == "snr" else [ml], overrides)
    if source == "snr":
        check(lab, tmp_path, "vphmm", config)
        return
    lab.run(tmp_path, "vphmm", config=config)
    recogniser, stored = (
        jaxpmm.Recogniser(tmp_path / "vphmm"),
        jaxpmm.io.read_transcripts(tmp_path / "vphmm" / "test.hyp"),
    )
    assert all(tuple(t.text.split()) == stored[t.id] for t in recogniser.decode(lab.speaker, conditioning=values))
    with pytest.raises(jaxpmm.InputError, match="needs a conditioning value"):
        recogniser.decode(lab.speaker)


def test_awkward_training_data_gives_a_finite_model(lab, tmp_path, caplog):
    root = shutil.copytree(lab.root, tmp_path / "corpus")
    folder, word = min((root / "train").iterdir()), (root / "lexicon.txt").read_text().split()[0]
    noise = np.random.default_rng(0).normal(0, 0.01, 8000)
    awkward = {
        "silent": (np.zeros(8000), word),
        "short": (noise[:800], f"{word} " * 20),
        "tiny": (noise[:10], word),
        "wordless": (noise, ""),
        "clipped": (np.sign(noise), word),
        "nan": (noise * np.nan, word),
        "unknown": (noise, "ZYZZYVA"),
    }
    for name, (samples, text) in awkward.items():
        soundfile.write(folder / f"{name}.wav", samples, 8000, "FLOAT")
        (folder / f"{name}.txt").write_text(text)
    with (root / "lexicon.txt").open("a") as lexicon:
        lexicon.write("\nUNHEARD 9 9\n")
    overrides = {"corpus.root": str(root), "hlda.splice": 70, "sat.transform.min_count": 1e6, "sets": ("test",)}
    results = lab.run(tmp_path / "work", "mono", "hlda_sat", config=lab.config(overrides))
    assert results["hlda_sat"]["sets"]["test"]["wer"] < results["mono"]["sets"]["test"]["wer"]
    model = FORMAT.load(tmp_path / "work" / "hlda_sat" / "model.safetensors")["model"]
    assert np.isfinite(model.linear().parameters).all()
    for expected in ("nan is left out", "lost by the widest beam: short", "ZYZZYVA", "too few for HLDA"):
        assert expected in caplog.text


def test_features_made_elsewhere_with_a_constant_dimension(lab, tmp_path):
    from jaxpmm._src.features.cepstra import FeatureOptions, extract

    for name in ("train", "test"):
        paths, folder = sorted(lab.root.glob(f"{name}/*/*.wav")), tmp_path / "corpus" / name
        folder.mkdir(parents=True)
        matrices = {
            p.stem: np.pad(extract(32768 * soundfile.read(p)[0], 8000, FeatureOptions(num_ceps=8)), ((0, 0), (0, 1)))
            for p in paths
        }
        jaxpmm.io.write_ark(folder / "feats.ark", matrices, scp=folder / "feats.scp")
        (folder / "text").write_text("".join(f"{p.stem} {p.with_suffix('.txt').read_text()}\n" for p in paths))
        (folder / "utt2spk").write_text("".join(f"{p.stem} {p.parent.name}\n" for p in paths))
    shutil.copy(lab.root / "lexicon.txt", tmp_path / "corpus")
    results = lab.run(tmp_path / "work", "hlda_sat", config=lab.config({"corpus.root": str(tmp_path / "corpus")}))
    assert (
        results["hlda_sat"]["sets"]["test"]["wer"] < lab.run(tmp_path / "audio", "mono")["mono"]["sets"]["test"]["wer"]
    )
    recogniser = jaxpmm.Recogniser(tmp_path / "work" / "hlda_sat")
    jaxpmm.io.write_ark(tmp_path / "wrong.ark", {"a": np.ones((50, 5), np.float32)})
    with pytest.raises(jaxpmm.InputError, match=r"wrong\.ark.*dimension 5, but the model's is 9"):
        recogniser.decode(tmp_path / "wrong.ark")
    with pytest.raises(jaxpmm.InputError, match="holds audio, but the model was trained on features of dimension 9"):
        recogniser.decode(lab.speaker)
