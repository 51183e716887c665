"""Features of synthetic audio, and search on real speech with the scores given."""

import pathlib
from collections.abc import Callable
from typing import Any

import numpy as np

Work = Callable[[], np.ndarray]
_RATE, _UTTERANCES = 16000, 40


def _audio() -> list[np.ndarray]:
    return list(np.random.default_rng(0).normal(0, 1000, (_UTTERANCES, 12 * _RATE)).astype(np.float32))


def features() -> Work:
    from jaxpmm._src import threads
    from jaxpmm._src.features import cepstra

    audio, options = _audio(), cepstra.FeatureOptions(dither=0)
    return lambda: np.array(list(threads.imap(lambda samples: cepstra.extract(samples, _RATE, options), audio)))


def features_with_kaldi() -> Work:
    import kaldi_native_fbank

    audio, options = [samples.tolist() for samples in _audio()], kaldi_native_fbank.MfccOptions()
    options.frame_opts.dither, options.use_energy, options.mel_opts.num_bins = 0, False, 23

    def one(samples: list[float]) -> list[np.ndarray]:
        computer = kaldi_native_fbank.OnlineMfcc(options)
        computer.accept_waveform(_RATE, samples)
        computer.input_finished()
        return [computer.get_frame(t) for t in range(computer.num_frames_ready)]

    return lambda: np.array([one(samples) for samples in audio])


def _problem(model: str, speech: str) -> tuple[Any, Any, list[np.ndarray], Callable[[list[list[int]]], np.ndarray]]:
    """A system, its graph, the scores of some utterances, and a function from their word indices to a WER."""
    from jaxpmm._src.corpora.inputs import read_inputs
    from jaxpmm._src.decoding import scorer
    from jaxpmm._src.recogniser import passes
    from jaxpmm._src.recogniser.files import MODEL_FILE
    from jaxpmm._src.recogniser.formats import FORMAT
    from jaxpmm._src.recogniser.graphs import Graphs
    from jaxpmm._src.recogniser.speaker import Speaker
    from jaxpmm._src.scoring import scoring

    stored = FORMAT.load(pathlib.Path(model, MODEL_FILE))
    system, utterances = stored["model"], read_inputs([speech])[:12]
    references = dict(
        line.split(" ", 1)
        for path in pathlib.Path(speech).rglob("*.trans.txt")
        for line in path.read_text().splitlines()
    )
    score, extracted = system.scoring(), system.front.extract(utterances)[1]
    scores = [scorer.all_scores(score(passes.rows_of(system, frames, Speaker()))) for frames, *_ in extracted]

    def wer(found: list[list[int]]) -> np.ndarray:
        hypotheses = {u.id: [system.dictionary.words[w] for w in words] for u, words in zip(utterances, found)}
        return np.array(scoring.score({u.id: references[u.id].split() for u in utterances}, hypotheses).wer)

    return system, Graphs(stored["lm"], pathlib.Path(model))(system), scores, wer


def _options(system: Any, wide: bool) -> Any:
    import dataclasses

    return dataclasses.replace(
        system.search.options, lattice_beam=0.0, **({"beam": 22.0, "max_active": 400_000} if wide else {})
    )


def search(model: str, speech: str, wide: bool) -> Work:
    """On one core. Returns the WER or, if `wide`, the tied state of every frame of two utterances."""
    from jaxpmm._src.decoding.decoder import Decoder
    from jaxpmm._src.decoding.scorer import given_scores
    from jaxpmm._src.lattices import paths

    system, graph, scores, wer = _problem(model, speech)
    decoder, options = Decoder(graph, system.tree.labels, system.loops), _options(system, wide)
    scorers = [given_scores(x) for x in scores[: 2 if wide else None]]

    def work() -> np.ndarray:
        lattices = [lattice for x in scorers if (lattice := decoder.decode(x, options))]
        best = [paths.path_lattice(lattice, paths.best_path(lattice, options.scales)) for lattice in lattices]
        if wide:
            return np.concatenate([system.tree.labels.state[paths.frame_labels(path)] for path in best])
        return wer([path.word[path.word > 0].tolist() for path in best])

    return work


def search_with_kaldi(model: str, speech: str, wide: bool) -> Work:
    import kaldi_decoder
    import kaldifst

    from experiments.peers import kaldi_graph as peer

    system, graph, scores, wer = _problem(model, speech)
    options = _options(system, wide)
    fst = kaldifst.StdConstFst(peer.kaldi_graph(graph, system.loops, options))
    decoder = kaldi_decoder.FasterDecoder(
        fst, kaldi_decoder.FasterDecoderOptions(beam=options.beam, max_active=options.max_active)
    )
    scaled = [kaldi_decoder.DecodableCtc(x / options.lm_scale) for x in scores[: 2 if wide else None]]

    def work() -> np.ndarray:
        best = [decoder.decode(x) or peer.best_path(decoder) for x in scaled]
        return np.concatenate([states for states, _ in best]) if wide else wer([words for _, words in best])

    work.graph = fst  # type: ignore[attr-defined]  # The decoder does not keep it alive.
    return work
