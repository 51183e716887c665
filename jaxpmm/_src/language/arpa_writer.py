"""Writing a language model in the ARPA format."""

import gzip
import pathlib

import numpy as np

from jaxpmm._src.records.types import NGram
from jaxpmm._src.writer import Writer


def write_arpa(path: pathlib.Path, lm: NGram) -> None:
    """Writes an ARPA file, gzipped if its name ends in `.gz`."""
    lines = ["\\data\\"] + [f"ngram {order}={len(grams)}" for order, grams in enumerate(lm.grams, 1)]
    for order, (grams, *weights) in enumerate(zip(lm.grams, lm.log_probabilities, lm.backoffs), 1):
        lines += ["", f"\\{order}-grams:"]
        scores, backoffs = (np.maximum(w.astype(np.float64) / np.log(10), -99).tolist() for w in weights)
        for gram, score, backoff in zip(grams.tolist(), scores, backoffs):
            entry = f"{score:.9g}\t{' '.join(lm.words[word] for word in gram)}"
            lines.append(f"{entry}\t{backoff:.9g}" if backoff else entry)
    data = "\n".join([*lines, "", "\\end\\", ""]).encode()
    Writer().write(path, gzip.compress(data, 6, mtime=0) if path.name.endswith(".gz") else data)
