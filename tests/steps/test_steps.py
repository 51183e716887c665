"""Each kind of step on synthetic speech: it trains, is stored, and decodes from its own folder."""

import shutil

import chex
import numpy as np
import pytest
import soundfile
from toys import write_arpa

import jaxpmm
from jaxpmm import step, system
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.decoder import Decoder
from jaxpmm._src.language.ngram import estimate_ngram
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.runtime.plan import plan_of
from jaxpmm._src.steps import discriminative, selection
from jaxpmm._src.varying.weights import VaryingWeights
from jaxpmm.varying import Splines, Trajectory

TREE = {"iterations": 4, "leaves": 70, "gaussians": 160, "max_components": 4}


def extended(lab, name, parent, steps, overrides=()):
    config = lab.config({"sets": ("test",), **dict(overrides)})
    for i, section in enumerate(steps):
        config[f"step{i}"] = section
    config.systems[name] = system(parent, *(f"step{i}" for i in range(len(steps))))
    return config


class Outcome:
    """A system's results, beside its parent's. Its folder, copied elsewhere, must decode to the stored words."""

    def __init__(self, lab, workdir, name, config):
        parent = plan_of(config).systems[name][0]
        results = lab.run(workdir, parent, name, config=config)
        self.own, self.parent = results[name], results[parent]
        self.model = FORMAT.load(workdir / name / "model.safetensors")["model"]
        stored = jaxpmm.io.read_transcripts(workdir / "hypotheses" / name / "test.hyp")
        decoded = jaxpmm.Recogniser(shutil.copytree(workdir / name, workdir / "elsewhere")).decode(lab.speaker)
        assert decoded and all(tuple(t.text.split()) == stored[t.id] for t in decoded)

    @property
    def fit(self):
        """The gain in the log-likelihood of dev."""
        return self.own["sets"]["dev"]["log_likelihood"] - self.parent["sets"]["dev"]["log_likelihood"]

    @property
    def saved(self):
        """The share of the parent's errors that are gone, on dev and test."""
        own, parent = (sum(x["errors"] for x in results["sets"].values()) for results in (self.own, self.parent))
        return 1 - own / parent

    def rises(self, curve="criterion"):
        return (np.diff(self.own["curves"][curve]) > 0).all()

    def ratio(self, key):
        return self.own[key] / self.parent[key]


@pytest.fixture
def after(lab, tmp_path):
    def after(parent, *steps, overrides=()):
        return Outcome(lab, tmp_path, "variant", extended(lab, "variant", parent, steps, overrides))

    return after


def test_baum_welch_raises_the_likelihood_of_new_speakers(after):
    assert after("mono", step("tree", training="baum_welch", realign_every=1, **TREE)).fit > 0


def test_quinphones_ask_about_the_phones_two_away(after):
    outcome = after(
        "mono", step("tree", reach=2, power=0.0, min_leaf_frames=30.0, **TREE | {"leaves": 200, "gaussians": 300})
    )
    assert {0, 4} & set(outcome.model.tree.column.tolist()) and outcome.fit > 0


def test_lda_of_third_deltas_tells_states_apart_better_than_as_many_statics(after):
    lda = step("projection", method="lda", splice=0, dimension=8, stc_iterations=(1,), **TREE)
    outcome = after("mono", lda, overrides={"mono.deltas": 0})
    assert outcome.model.projection.matrix.shape == (4 * 8, 13 * 8) and outcome.model.dimension == 8
    assert outcome.saved > 0


def test_retraining_moves_the_same_gaussians_to_a_front_end_that_removes_the_speakers(after):
    features, front = (
        {"kind": "plp", "num_ceps": 7, "pitch": True},
        {"vtln": True, "normalise": "gaussianise"},
    )
    outcome = after("tri", step("retrain", features=features, front=front))
    assert outcome.model.dimension == 30 and outcome.model.front.warper and outcome.ratio("gaussians") == 1
    assert outcome.saved > 0 and outcome.model.front.priors.mean.centre.shape == (10,)


def test_retraining_keeps_what_it_is_not_told_to_change(after):
    config = {"front.vtln": True, "front.normalise": "variance"}
    front = after("mono", step("retrain", features={"kind": "plp"}), overrides=config).model.front
    assert (front.features.kind, front.features.num_ceps, front.options.normalise) == ("plp", 8, "variance")
    assert front.warper is not None


@pytest.mark.parametrize(("wers", "kept"), [([5, 6, 7], 0), ([5, 5, 5], 1), ([5, 6, 4], 2), ([5, 4, 4], 1)])
def test_a_step_keeps_its_parent_if_dev_prefers_it(lab, tmp_path, monkeypatch, wers, kept):
    (parent, data), judged = lab.resumed("hlda", tmp_path), []
    data = data.replace(dev="unread")
    monkeypatch.setattr(selection, "rescored_wer", lambda _, x: judged.append(x) or wers[len(judged) - 1])
    found, report = discriminative.discriminative(parent, data, plan_of(lab.config()).systems["hlda_mpe"][1][0].options)
    assert found is judged[kept] and judged[0] is parent and report.curves["kept_update"] == [kept]


def test_a_slower_copy_lengthens_the_states(after, lab):
    plain = FORMAT.load(lab.model("tri") / "model.safetensors")["model"]
    perturbed = after("mono", step("perturb", speeds=(1.0, 0.8)), step("tree", **TREE)).model
    assert np.mean(perturbed.loops) > np.mean(plain.loops) + 0.005


def test_a_wider_and_larger_stc_fits_better(after):
    outcome = after("hlda", step("family", family={"name": "stc"}, extra_dimensions=2, bases=2, size=1.2, iterations=1))
    assert outcome.model.mixtures.gaussians.basis.shape == (2, 14, 14) and outcome.fit > 0
    assert outcome.ratio("gaussians") == pytest.approx(1.2, abs=0.01)


def test_bases_that_gaussians_share_fit_better_and_can_be_trained_by_mpe(after):
    shared = step("family", family={"name": "stc"}, bases=3, cluster_by="means", iterations=1)
    outcome = after("hlda", shared, step("discriminative", iterations=1, select_on_dev=False))
    assert outcome.model.mixtures.mixed_bases and outcome.model.mixtures.gaussians.basis.shape == (3, 12, 12)
    assert (
        outcome.own["curves"]["log_likelihood"][-1] > outcome.parent["curves"]["log_likelihood"][-1] and outcome.rises()
    )


def test_sat_with_classes_fits_new_speakers_better_than_the_same_transforms_without_it(after, lab, tmp_path):
    form = {"min_count": 1000.0}
    config = extended(lab, "plain", "hlda_sat", [step("adaptation", leaves=4, transform=form | {"steps": "cmllr"})])
    plain = lab.run(tmp_path, "plain", config=config)["plain"]["sets"]["dev"]["log_likelihood"]
    outcome = after("hlda_sat", step("class_sat", leaves=4, transform=form))
    assert outcome.own["sets"]["dev"]["log_likelihood"] > plain > outcome.parent["sets"]["dev"]["log_likelihood"]


def test_a_matched_family_has_its_parents_parameters_in_fewer_gaussians(after):
    outcome = after("hlda", step("family", family={"name": "spam", "order": 14}, matched=True, iterations=1))
    assert outcome.ratio("parameters") == pytest.approx(1, abs=0.01) and outcome.ratio("gaussians") < 0.8


@pytest.mark.parametrize(
    ("parent", "options"),
    [
        ("hlda", {"criterion": "mmi", "boost": 0.1}),
        ("hlda", {"criterion": "smbr", "prior": "mmi", "soft": True, "folds": 2, "lattices": {"order": 2}}),
        ("hlda", {"criterion": "mwe", "prior": "fixed", "statistics": "full"}),
        ("hlda_mpe", {"paced": True, "lattices": {"fresh": True}}),
    ],
)
def test_each_update_raises_its_criterion(after, parent, options):
    assert after(parent, step("discriminative", iterations=2, **options)).rises()


def test_varying_weights_raise_the_likelihood_and_then_the_criterion(after):
    outcome = after(
        "hlda", step("weights", select_on_dev=False), step("discriminative", iterations=1, select_on_dev=False)
    )
    assert outcome.rises("log_likelihood") and outcome.rises() and outcome.model.part(VaryingWeights).log_ratios.any()


def test_stacked_transforms_fit_new_speakers_and_save_errors(after):
    transform = {"steps": "cmllr,mllr", "min_count": 500.0}
    outcome = after("hlda", step("adaptation", leaves=3, transform=transform), step("consensus"))
    assert outcome.fit > 0.5 and outcome.saved > 0.1


def test_tuning_leaves_the_pass_that_supervises_adaptation_as_dev_had_it(lab, tmp_path):
    learnt = []
    for factor in (0.5, 2.0):
        config = lab.config({"sets": ("dev",), "tuning.lm_scale_factors": (factor,)})
        figures = lab.run(tmp_path, "hlda_mllr", config=config)["hlda_mllr"]["sets"]["dev"]
        assert figures["lm_scale"] == factor * config.search.lm_scale
        ((_, speaker),) = jaxpmm.Recogniser(tmp_path / "hlda_mllr").adapt(lab.speaker)._known.values()
        learnt.append(speaker.adaptation.means)
    np.testing.assert_array_equal(*learnt)
    assert learnt[0].any()


def test_joining_an_adapted_system_saves_errors(after):
    assert after("hlda", step("combination", branches=("hlda_sat", "tri"), weights=(1.0, 2.0, 1.0))).saved > 0.1


def test_branches_that_work_alone_are_not_decoded_again(after, lab, tmp_path, monkeypatch):
    joined = step("combination", branches=("hlda_sat",), supervise=False, cross_adapt=False)
    config = extended(lab, "variant", "hlda_mllr", [joined])
    lab.run(tmp_path, "hlda_mllr", "hlda_sat", config=config)
    with monkeypatch.context() as patch:
        patch.delattr(Decoder, "decode")
        lab.run(tmp_path, "variant", config=config)
    assert len(after("hlda_mllr", joined).model.branches) == 2


def test_rover_follows_the_majority(after, lab, tmp_path):
    after("hlda_mllr", step("combination", branches=("hlda", "hlda"), method="rover", rescore=True))
    voted = jaxpmm.io.read_transcripts(tmp_path / "hypotheses" / "variant" / "test.hyp")
    outvoted = jaxpmm.io.read_transcripts(tmp_path / "hypotheses" / "hlda_mllr" / "test.hyp")
    majority = {t.id: t.text.split() for t in jaxpmm.Recogniser(lab.model("hlda")).decode(lab.root / "test")}
    assert jaxpmm.score(majority, voted).errors < jaxpmm.score(majority, outvoted).errors / 2


def test_mpe_after_sat_has_the_adapted_models_lattices(lab, tmp_path):
    origins = {name: lab.resumed(name, tmp_path)[1].origin for name in ("hlda", "spam", "spam_sat")}
    assert origins["hlda"] == origins["spam"] and origins["spam_sat"].startswith("sat-")


def test_sat_of_a_structured_model_fits_new_speakers(lab, tmp_path):
    outcome = Outcome(lab, tmp_path, "spam_sat", lab.config({"sets": ("test",)}))
    assert outcome.model.mixtures.gaussians.family.order == 14 and outcome.fit > 0.5 and outcome.saved > 0.1


@pytest.mark.parametrize(
    ("kind", "options"), [("sat", {"rebuild": False, "iterations": 2}), ("trajectory", {"iterations": 1})]
)
def test_sat_and_interleaved_fmpe_keep_what_mpe_learnt(lab, tmp_path, kind, options):
    def criterion(later):
        """MPE's criterion as a further step finds it."""
        config = extended(lab, "probe", "hlda_mpe", [later, step("discriminative", iterations=1, select_on_dev=False)])
        return lab.run(tmp_path, "probe", config=config)["probe"]["criterion"][0]

    kept, lost = (criterion(step(kind, keep=keep, **options)) for keep in (True, False))
    assert 1 - kept < 0.95 * (1 - lost)


def test_interleaved_fmpe_and_pmpe_raise_the_criterion_before_mpe_does(lab, tmp_path):
    outcome = Outcome(lab, tmp_path, "single_fmpe_pmpe_mpe", lab.config({"sets": ("test",)}))
    assert (np.diff(outcome.parent["criterion"]) > 0).all() and outcome.rises()
    assert outcome.model.part(Trajectory).scale.any()


def test_fmpe_stays_beneath_sat_and_spam_and_may_stand_above_them_too(lab, tmp_path):
    name = "fmpe_sat_spam_mpe_fmpe"
    outcome = Outcome(lab, tmp_path, name, lab.config({"sets": ("test",), "fmpe.select_on_dev": False}))
    first = jaxpmm.Recogniser(tmp_path / "fmpe").model
    assert [type(own).__name__ for own in outcome.model.transforms[1:]] == ["Trajectory", "Adaptive", "Trajectory"]
    chex.assert_trees_all_equal(outcome.model.transforms[1], first.transforms[1])
    assert first.transforms[1].shift.any() and outcome.model.mixtures.gaussians.family.order == 14 and outcome.rises()
    unadapted = lab.run(tmp_path, "hlda", config=lab.config({"sets": ("test",)}))["hlda"]
    assert outcome.own["sets"]["test"]["errors"] < unadapted["sets"]["test"]["errors"]


def test_a_step_keeps_the_parts_that_it_does_not_replace(after):
    outcome = after("hlda_mllr", step("consensus"), step("discriminative", iterations=1, select_on_dev=False))
    assert len(outcome.model.acoustics.refinements) == 1 and outcome.model.search.consensus


def test_mixing_up_keeps_the_trajectory_and_fits_its_rows_better(after, lab, tmp_path):
    before = FORMAT.load(lab.model("single_fmpe_pmpe_mpe") / "model.safetensors")["model"]
    outcome = after("single_fmpe_pmpe_mpe", step("mix_up", gaussians=160, max_components=4, iterations=3))
    chex.assert_trees_all_equal(outcome.model.part(Trajectory), before.part(Trajectory))
    assert outcome.ratio("gaussians") > 2 and outcome.rises("log_likelihood")


def test_a_language_step_rescores_and_follows_its_file(after, lab, tmp_path):
    def errors(*names):
        sentences = [path.read_text().split() for name in names for path in lab.root.glob(f"{name}/*/*.txt")]
        write_arpa(tmp_path / "lm.arpa", estimate_ngram(sentences * 20, set().union(*sentences), 4))
        shutil.rmtree(tmp_path / "elsewhere", ignore_errors=True)
        return after("mono", step("language", path=str(tmp_path / "lm.arpa"))).saved

    assert errors("dev", "test") > max(errors("train"), 0) + 0.2


def test_a_subspace_model_fits_better_than_single_gaussians_and_changes_their_words(lab, tmp_path):
    config = extended(lab, "variant", "plain", [step("subspace", gaussians=24, selected=4, iterations=4)])
    config.systems.plain = system("hlda_sat", "single")
    outcome = Outcome(lab, tmp_path, "variant", config)
    own, parent = (x["curves"]["log_likelihood"][-1] for x in (outcome.own, outcome.parent))
    assert outcome.rises("log_likelihood") and own > parent + 0.2 and outcome.saved > -0.05
    assert (tmp_path / "hypotheses" / "variant" / "test.hyp").read_text() != (
        tmp_path / "hypotheses" / "plain" / "test.hyp"
    ).read_text()


def test_a_cascade_raises_its_criterion_and_saves_errors_of_single_gaussians(lab, tmp_path):
    sizes = {"layers": 2, "width": 32, "units": 48, "dimension": 12, "batch": 8}
    gentle = {"tempo": 0.05, "mixing": 0.05, "mask": 2, "dropout": 0.1}  # So small a cascade memorises little.
    steps = [
        step("cascade", epochs=12.0, learning_rate=0.01, **sizes, **gentle),
        step("lattice_free", epochs=4.0, learning_rate=0.002, batch=8, **gentle),
        step("adaptation", leaves=2, cascade={"epochs": 3.0} | gentle),
    ]
    config = extended(lab, "variant", "plain", steps)
    config.systems.plain = system("hlda_sat", "single")
    outcome = Outcome(lab, tmp_path, "variant", config)
    frames, sequences = (outcome.own["curves"][f"step{i}/criterion"] for i in range(2))
    assert frames[-1] > frames[0] + 1 and sequences[-1] > sequences[0] and outcome.saved > 0.1

    recogniser = jaxpmm.Recogniser(tmp_path / "variant")
    recogniser.adapt(lab.speaker).save(tmp_path / "speakers")
    saved = jaxpmm.Speakers.load(tmp_path / "speakers")
    ((_, speaker),) = saved._known.values()
    assert not np.array_equal(speaker.cascade.entry, outcome.model.part(CascadeScorer).cascade.entry)
    assert recogniser.decode(lab.speaker, speakers=saved) == recogniser.decode(lab.speaker)


def test_untranscribed_speech_teaches_a_cascade_its_speakers(lab, tmp_path, caplog):
    sizes = {"layers": 1, "width": 32, "units": 32, "dimension": 12, "batch": 8, "tempo": 0.05, "mixing": 0.0}
    steps = [step("cascade", epochs=4.0, **sizes), step("untranscribed", epochs=4.0, batch=8, beam=24.0, tempo=0.05)]
    root = shutil.copytree(lab.root, tmp_path / "corpus")
    config = extended(lab, "variant", "tri", steps, {"corpus.root": str(root), "sets": ()})
    config.systems.teacher = system("tri", "step0")
    alone = lab.run(tmp_path / "work", "teacher", "variant", config=config)
    assert alone["variant"]["sets"]["test"]["errors"] == alone["teacher"]["sets"]["test"]["errors"]

    # The speech of `test` stands in for more from its speakers: one long recording of each, and a damaged file.
    for folder in (root / "test").iterdir():
        (own := root / "untranscribed" / folder.name).mkdir(parents=True)
        samples = np.concatenate([soundfile.read(path)[0] for path in sorted(folder.glob("*.wav"))])
        soundfile.write(own / "long.wav", np.resize(samples, 45 * 8000), 8000)
    (own / "damaged.wav").write_text("RIFF")
    taught = lab.run(tmp_path / "work", "variant", config=config)["variant"]
    assert set(taught["sets"]) == {"dev", "test"} and "damaged is left out" in caplog.text
    assert taught["curves"]["criterion"][-1] > taught["curves"]["criterion"][0]
    assert taught["sets"]["test"]["errors"] < alone["teacher"]["sets"]["test"]["errors"]


@pytest.mark.parametrize(
    "section", [step("lattice_free"), step("untranscribed"), step("adaptation", cascade={"epochs": 1.0})]
)
def test_a_step_that_needs_a_cascade_says_so(lab, tmp_path, section):
    with pytest.raises(jaxpmm.InputError, match='kind "cascade" before'):
        lab.run(tmp_path, "variant", config=extended(lab, "variant", "hlda", [section]))


def test_a_clip_is_adapted_to_by_the_basis_and_voices_are_told_apart(after, lab, tmp_path):
    outcome = after("hlda", step("sat", transform_iterations=(), **TREE))
    recogniser, clip = jaxpmm.Recogniser(tmp_path / "variant"), min(lab.speaker.glob("*.wav"))
    assert recogniser.adapt(clip)._known[lab.speaker.name][1].transform is not None and outcome.saved > 0.1
    (flat := tmp_path / "flat").mkdir()
    truth = {path.stem: path.read_text().split() for path in lab.root.glob("test/*/*.txt")}
    for path in lab.root.glob("test/*/*.wav"):
        shutil.copy(path, flat)
    as_one, apart = ({t.id: t.text.split() for t in recogniser.decode(flat, voices=x)} for x in (False, True))
    assert jaxpmm.score(truth, apart).errors < jaxpmm.score(truth, as_one).errors


def test_gender_is_chosen_by_likelihood(lab, tmp_path, monkeypatch):
    from jaxpmm._src.runtime import run

    # The synthetic speakers have no gender, so each half of them stands in for one.
    speakers, load = sorted(path.name for path in (lab.root / "train").iterdir()), run.load_corpus

    def with_genders(*arguments):
        corpus = load(*arguments)
        corpus.genders.update({name: "fm"[i >= len(speakers) / 2] for i, name in enumerate(speakers)})
        return corpus

    monkeypatch.setattr(run, "load_corpus", with_genders)
    outcome = Outcome(lab, tmp_path, "hlda_mpe_map", lab.config({"sets": ("test",), "mpe_map.iterations": 1}))
    assert outcome.rises("criterion_f") and outcome.rises("criterion_m")
    ends = speakers[:2] + speakers[-2:]
    learnt = jaxpmm.Recogniser(tmp_path / "hlda_mpe_map").adapt([lab.root / "train" / name for name in ends])
    assert [learnt._known[name][1].gender for name in ends] == ["f", "f", "m", "m"]


@pytest.mark.parametrize("source", ["snr", "file"])
def test_splines(lab, tmp_path, source):
    values = tmp_path / "rates.txt"
    values.write_text("".join(f"{path.stem} {len(path.read_text()) % 3}\n" for path in lab.root.glob("*/*/*.txt")))
    ml = step("splines", iterations=1, categorical=source == "file", shared=4, ridge=5.0, select_on_dev=False)
    mce = step("splines", iterations=1, discriminative=True, variances=True, smoothing=20.0, select_on_dev=False)
    overrides = {"features.snr": True} if source == "snr" else {"conditioning": str(values)}
    config = extended(lab, "vphmm", "mono", [ml, mce] if source == "snr" else [ml], overrides)
    if source == "snr":
        outcome = Outcome(lab, tmp_path, "vphmm", config)
        splines = outcome.model.part(Splines)
        assert outcome.rises() and splines.offsets.any() and np.ptp(splines.scales) > 0
        return
    lab.run(tmp_path, "vphmm", config=config)
    recogniser, stored = (
        jaxpmm.Recogniser(tmp_path / "vphmm"),
        jaxpmm.io.read_transcripts(tmp_path / "hypotheses" / "vphmm" / "test.hyp"),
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
