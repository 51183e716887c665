"""Lays out the two LibriSpeech benchmarks from the public downloads, as folders of links.

    python -m experiments.librispeech_folders --download=DIR --lexicon=FILE --lm=FILE --output=OUT

DIR holds the unpacked train-clean-5, test-other, dev-clean and test-clean. OUT/14h and OUT/4h differ only in `train`.
"""

import pathlib

from absl import app, flags

_DOWNLOAD = flags.DEFINE_string("download", None, "The unpacked subsets, at any depth.", required=True)
_LEXICON = flags.DEFINE_string("lexicon", None, "A lexicon.", required=True)
_LM = flags.DEFINE_string("lm", None, "An ARPA trigram, plain or gzipped.", required=True)
_OUTPUT = flags.DEFINE_string("output", None, "A new folder.", required=True)

_DEV = "84 251 777 1988 2412 2428 3170 3853 5694 6313 7850 8297"
_FOUR_HOURS = "19 32 118 163 332 460 669 1088 1737 1898 2416 3526 4640 4680 6848 7312 7367 7859 8629"


def _sets(subset: str, speaker: str) -> list[str]:
    if subset == "test-clean" or speaker in _DEV.split():
        return [f"{size}/{'test' if subset == 'test-clean' else 'dev'}" for size in ("14h", "4h")]
    return ["14h/train", "4h/train"] if speaker in _FOUR_HOURS.split() else ["14h/train"]


def _link(source: pathlib.Path, target: pathlib.Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    target.symlink_to(source.resolve(strict=True))


def main(_: list[str]) -> None:
    download, output = pathlib.Path(_DOWNLOAD.value), pathlib.Path(_OUTPUT.value)
    for subset in ("train-clean-5", "test-other", "dev-clean", "test-clean"):
        folder = next(download.rglob(subset), None)
        if folder is None:
            raise app.UsageError(f"{download} holds no folder {subset}")
        for path in folder.glob("*/*/*.*"):
            for name in _sets(subset, path.parts[-3]):
                _link(path, output / name / path.relative_to(folder))
    for size in ("14h", "4h"):
        _link(pathlib.Path(_LEXICON.value), output / size / "lexicon.txt")
        _link(pathlib.Path(_LM.value), output / size / "trigram.arpa.gz")


if __name__ == "__main__":
    app.run(main)
