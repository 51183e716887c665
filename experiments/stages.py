"""Times each LibriSpeech stage from a cold compilation cache, beside Kaldi's times.

    python -m experiments.stages --root=LIBRISPEECH --workdir=DIR [--systems=tri,hlda,hlda_sat,hlda_sat_mpe]

The work folder should be new. Kaldi's times are scaled by the ratio of the two machines' matrix-product rates.
"""

import json
import pathlib
import tempfile

from absl import app, flags

from experiments import measure
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A new work folder.", required=True)
_SYSTEMS = flags.DEFINE_string("systems", "tri,hlda,hlda_sat,hlda_sat_mpe", "The systems to score.")

# Kaldi f400766, stock scripts, two jobs: seconds of training so far, and of decoding `test`.
_KALDI = {"tri": (312, None), "hlda": (521, 307), "hlda_sat": (775, 216), "hlda_sat_mpe": (1103, None)}


def main(_: list[str]) -> None:
    before = measure.matrix_product_gflops()
    with tempfile.TemporaryDirectory() as cache:
        words = ["run", "--config=librispeech", f"--config.corpus.root={_ROOT.value}", f"--workdir={_WORKDIR.value}"]
        run = measure.command([*words, f"--systems={_SYSTEMS.value}"], {"XDG_CACHE_HOME": cache})
    rate = (before + measure.matrix_product_gflops()) / 2
    systems, scale = (
        json.loads(pathlib.Path(_WORKDIR.value, "results.json").read_text())["systems"],
        measure.KALDI_GFLOPS / rate,
    )
    totals, rows = {None: 0.0}, []
    for name, system in systems.items():
        totals[name] = totals[system["parent"]] + system["train_seconds"]
        test, (training, decoding) = system["sets"].get("test", {}), _KALDI.get(name, (None, None))
        row = {
            "system": name,
            "stage s": system["train_seconds"],
            "so far s": totals[name],
            "speed-up": training and training * scale / totals[name],
        }
        row |= {
            "decode s": test.get("decode_seconds"),
            "decode speed-up": decoding * scale / test["decode_seconds"] if decoding and test else None,
        }
        rows.append(row | {"dev WER": system["sets"].get("dev", {}).get("wer"), "test WER": test.get("wer")})
    print(text_table(rows, {key: ".2f" if "WER" in key else ".1f" for key in rows[0]}))
    print(f"Matrix products: {rate:.0f} GFLOP/s, so Kaldi's times are multiplied by {scale:.2f}.")
    print(f"The whole run, with features and graphs: {run.seconds:.0f} s, {run.peak_gigabytes:.1f} GB at its peak.")


if __name__ == "__main__":
    app.run(main)
