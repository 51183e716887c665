"""Lays out the Mboshi corpus (Godard and others, 2018) as a `custom` corpus that `peers/kaldi.sh` reads too.

    python -m experiments.mboshi_folders --download=DIR --output=OUT

DIR holds the publisher's `full_corpus_newsplit`. Its `dev` becomes `test`, and a tenth of its `train` becomes `dev`.
The lexicon and the bigram are those that `custom` would make, written out so that a peer has the same.
"""

import pathlib

from absl import app, flags

from jaxpmm._src.language import ngram
from jaxpmm._src.language.arpa_writer import write_arpa
from jaxpmm._src.language.lexicon import letter_lexicon

_DOWNLOAD = flags.DEFINE_string("download", None, "The folder that holds full_corpus_newsplit.", required=True)
_OUTPUT = flags.DEFINE_string("output", None, "A new folder.", required=True)


def _lay_out(recordings: list[pathlib.Path], folder: pathlib.Path) -> list[list[str]]:
    """Links the recordings into a folder for each speaker, and returns their words."""
    sentences = []
    for path in recordings:
        speaker, _, rest = path.name.partition("_")
        link = folder / speaker / f"{speaker}-{rest}"
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(path.resolve())
        sentences.append(path.with_suffix(".mb.cleaned").read_text("utf-8").split())
        link.with_suffix(".txt").write_text(" ".join(sentences[-1]) + "\n", "utf-8")
    return sentences


def main(_: list[str]) -> None:
    download, output = pathlib.Path(_DOWNLOAD.value, "full_corpus_newsplit"), pathlib.Path(_OUTPUT.value)
    train, test = (sorted(download.glob(f"{name}/*.wav")) for name in ("train", "dev"))
    if not train or not test:
        raise app.UsageError(f"{download} holds no recordings in train and dev")
    _lay_out(test, output / "test")
    _lay_out(train[::10], output / "dev")
    sentences = _lay_out([path for i, path in enumerate(train) if i % 10], output / "train")
    lexicon = letter_lexicon(word for sentence in sentences for word in sentence)
    entries = (f"{word} {' '.join(own.phones)}\n" for word, (own,) in lexicon.items())
    (output / "lexicon.txt").write_text("".join(entries), "utf-8")
    write_arpa(output / "lm.arpa.gz", ngram.estimate_ngram(sentences, lexicon, 2))


if __name__ == "__main__":
    app.run(main)
