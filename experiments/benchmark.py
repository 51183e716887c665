"""Runs jaxpmm and each peer on the same work, checks that they agree, and prints the ratios.

    pip install -e '.[benchmark]'
    python -m experiments.benchmark [--only=em,hmm] [--model=DIR/hlda --speech=LIBRISPEECH/dev/226]

Each side has a fresh process and an empty compilation cache. Its first call is timed apart, and the
best of the next three counts. Some peers use one core, so processor time is compared too.
"""

import concurrent.futures
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from absl import app, flags

from experiments import measure
from experiments.peers import em, gaussians, speech
from jaxpmm._src.cli import launch
from jaxpmm._src.report.tables import text_table

_ONLY = flags.DEFINE_list("only", None, "Some of: scoring, statistics, em, hmm, features, search.")
_MODEL = flags.DEFINE_string("model", None, "A speaker-independent LibriSpeech system, for the search.")
_SPEECH = flags.DEFINE_string("speech", None, "One LibriSpeech speaker's folder, for the search.")

Side = Callable[[], Callable[[], np.ndarray]]


class Contest(NamedTuple):
    name: str
    ours: Side
    peers: dict[str, Side]
    tolerance: float
    flops: float = 0.0


class Timing(NamedTuple):
    result: np.ndarray
    first: float
    wall: float
    processor: float
    gigabytes: float


def _time(side: Side, ours: bool) -> Timing:
    with tempfile.TemporaryDirectory() as cache:
        if ours:
            os.environ["XDG_CACHE_HOME"] = cache
            launch.prepare()
        work, times = side(), []
        for _ in range(4):
            start, used = time.perf_counter(), time.process_time()
            result = work()
            times.append((time.perf_counter() - start, time.process_time() - used))
    return Timing(result, times[0][0], *min(times[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _contests() -> list[Contest]:
    kaldi_scoring = {"kaldi-hmm-gmm": gaussians.score_with_kaldi}
    hmm_peers: dict[str, Side] = {
        f"hmmlearn ({kind})": partial(em.hmm_with_hmmlearn, kind) for kind in ("log", "scaling")
    }
    contests = [
        Contest("scoring, host", gaussians.score_on_host, kaldi_scoring, 1e-3, gaussians.FLOPS),
        Contest("scoring, JAX", gaussians.score_in_jax, kaldi_scoring, 1e-3, gaussians.FLOPS),
        Contest("statistics", gaussians.statistics, {"kaldi-hmm-gmm": gaussians.statistics_with_kaldi}, 1e-3),
        *(
            Contest(f"em, {f}", partial(em.mixture, f), {"scikit-learn": partial(em.mixture_with_sklearn, f)}, 1e-2)
            for f in ("diagonal", "full")
        ),
        Contest("hmm", em.hmm, hmm_peers | {"dynamax": em.hmm_with_dynamax}, 1e-2),
        Contest("features", speech.features, {"kaldi-native-fbank": speech.features_with_kaldi}, 1e-2),
    ]
    for name, wide, tolerance in (
        [("search, WER", False, 0.5), ("search, wide beam, best paths", True, 0)] if _MODEL.value else []
    ):
        ours, theirs = (
            partial(side, _MODEL.value or "", _SPEECH.value or "", wide)
            for side in (speech.search, speech.search_with_kaldi)
        )
        contests.append(Contest(name, ours, {"kaldi-decoder": theirs}, tolerance))
    return [contest for contest in contests if not _ONLY.value or contest.name.split(",")[0] in _ONLY.value]


def main(_: list[str]) -> int:
    rate, rows, known = _apart(measure.matrix_product_gflops), [], dict[Side, Timing]()
    print(f"A large float32 matrix product runs at {rate:.0f} GFLOP/s.")
    for contest in _contests():
        ours = _apart(_time, contest.ours, True)
        if contest.flops:
            reached = contest.flops / ours.wall / 1e9
            print(f"{contest.name}: {reached:.0f} GFLOP/s, {reached / rate:.0%} of that.")
        for name, side in contest.peers.items():
            theirs = known[side] = known.get(side) or _apart(_time, side, False)
            difference = float(np.abs(ours.result - theirs.result).max())
            times = {"ours s": ours.wall, "compiling s": max(ours.first - ours.wall, 0), "peer s": theirs.wall}
            ratios = {"wall ratio": theirs.wall / ours.wall, "processor ratio": theirs.processor / ours.processor}
            agreement = {"difference": f"{difference:.0e}", "agree": "yes" if difference <= contest.tolerance else "NO"}
            rows.append(
                {
                    "work": contest.name,
                    "peer": name,
                    **times,
                    **ratios,
                    "ours GB": ours.gigabytes,
                    "peer GB": theirs.gigabytes,
                    **agreement,
                }
            )
    print(text_table(rows, {key: ".2f" for key, value in rows[0].items() if isinstance(value, float | int)}), end="")
    return int(any(row["agree"] != "yes" for row in rows))


if __name__ == "__main__":
    app.run(main)
