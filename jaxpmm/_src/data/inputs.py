"""Turns the paths on a command line into utterances."""

import collections
import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from jaxpmm._src.data import archives, channels, folders, kaldi_dir, spelling
from jaxpmm._src.data.problems import Problems, collecting, listing
from jaxpmm._src.data.types import Lexicon, PathLike, Utterance
from jaxpmm._src.errors import InputError


def read_inputs(
    paths: Iterable[PathLike],
    *,
    transcripts: bool = False,
    lexicon: Lexicon | None = None,
    allow_pipes: bool = False,
    channel: int | None = None,
    tiers: Sequence[str] = (),
    problems: Problems | None = None,
) -> list[Utterance]:
    """Lists the utterances, sorted by speaker and then by id. No audio is opened.

    Args:
      paths: Audio or HTK files, folders of them, Kaldi data directories, `scp` tables or archives. In a folder,
        each subfolder is a speaker. Other files share a speaker when they share a directory.
      transcripts: Whether to read the words too. Audio that has none is listed in a warning and left out.
      lexicon: If given, the words take its spelling.
      allow_pipes: Whether a wav.scp may hold shell commands.
      channel: The channel to read, counted from 0; None or -1 mixes them.
      tiers: The tiers of TextGrids and ELAN files that hold speech. By default their names tell.
      problems: Where to record what is wrong. Without it, warnings are logged and errors raised as one InputError.
    """
    with collecting(problems) as problems:
        named: list[Utterance] = []  # by a table, whose ids and speakers must stay as they are
        found: list[Utterance] = []
        beside: dict[Path, folders.Transcripts] = {}
        for path in dict.fromkeys(Path(os.path.abspath(path)) for path in paths):
            with problems.catching():
                if not os.path.exists(path):
                    raise InputError("there is no such file or folder", path)
                if scp := kaldi_dir.find_scp(path):
                    named += kaldi_dir.read_kaldi_dir(scp, transcripts, allow_pipes, problems)
                elif path.is_dir():
                    found += (inside := folders.read_folder(path, transcripts, problems, tiers))
                    if not inside:
                        raise InputError("the folder holds no usable audio, and no wav.scp or feats.scp", path)
                elif path.suffix == ".ark":
                    for key, offset, _ in archives.read_ark(path):
                        named.append(Utterance(key, key, f"{path}:{offset}", kind="features"))
                elif transcripts:
                    if path.parent not in beside:
                        beside[path.parent] = folders.Transcripts(
                            filter(Path.is_file, path.parent.glob("*")), problems, tiers
                        )
                    found += beside[path.parent].attach(folders.from_file(path, path.parent))
                else:
                    found.append(folders.from_file(path, path.parent))
        utterances = named + _shorten_names(list(dict.fromkeys(found)), named)
        _check_ids(utterances, problems)
        if transcripts:
            if bare := [u.source if u.recording is None else u.id for u in utterances if u.words is None]:
                severity = "error" if len(bare) == len(utterances) else "warning"
                cause = f"{len(bare)} utterances have no transcript (.txt, .lab, .TextGrid, .eaf or a line in a table)"
                problems.add(severity, f"{cause} and are left out: {listing(bare)}")
            utterances = [u for u in utterances if u.words is not None]
        if not utterances and not any(problem.severity == "error" for problem in problems):
            problems.error("the input lists no utterances")
    if transcripts and lexicon is not None:
        utterances = respell(utterances, spelling.Speller(lexicon))
    return in_order(with_channel(utterances, channel))


def read_for_aligning(
    paths: Iterable[PathLike], channel: int | None, allow_pipes: bool, tiers: Sequence[str] | None
) -> list[Utterance]:
    """Utterances with their words as they are written, and each speaker of a recording on their own channel."""
    found = read_inputs(paths, transcripts=True, allow_pipes=allow_pipes, channel=channel, tiers=tiers or ())
    return found if channel is not None else channels.with_own_channels(found)


def in_order(utterances: Iterable[Utterance]) -> list[Utterance]:
    """Sorts by speaker and then by id."""
    return sorted(utterances, key=lambda utterance: (utterance.speaker, utterance.id))


def respell(utterances: Iterable[Utterance], speller: spelling.Speller) -> list[Utterance]:
    """Puts the transcripts into the lexicon's spelling."""
    return [dataclasses.replace(u, words=speller.respell(u.words or ())) for u in utterances]


def with_channel(utterances: list[Utterance], channel: int | None) -> list[Utterance]:
    """Chooses a channel for the utterances that do not name their own."""
    if channel is None or channel < 0:
        return utterances
    return [dataclasses.replace(u, channel=channel) if u.channel is None else u for u in utterances]


def _shorten_names(found: list[Utterance], named: list[Utterance]) -> list[Utterance]:
    """Names speakers by their folders and utterances by their stems, with as much more of the path as is needed."""
    paths = sorted({u.speaker for u in found})
    speakers = dict(zip(paths, _distinct([Path(path).parts[1:] for path in paths], {u.speaker for u in named})))
    twins = collections.Counter((os.path.dirname(u.source), u.id) for u in found)
    names = []
    for u in found:
        suffix = Path(u.source).suffix if twins[os.path.dirname(u.source), u.id] > 1 else ""
        names.append((*Path(u.source).parent.parts[1:], u.id + suffix))
    ids = _distinct(names, {u.id for u in named})
    # A recording's id is renamed with its segments, so that two recordings of one name stay apart.
    return [
        dataclasses.replace(
            u, id=key, speaker=speakers[u.speaker], recording=u.recording and key[: key.rfind(u.id)] + u.recording
        )
        for u, key in zip(found, ids)
    ]


def _distinct(paths: list[tuple[str, ...]], taken: set[str]) -> list[str]:
    """The shortest tail of each path that no other shares."""
    names = [folders.to_id("".join(path[-1:])) for path in paths]
    for depth in range(2, max(map(len, paths), default=0) + 1):
        counts = collections.Counter([*names, *taken])
        names = [folders.to_id("-".join(p[-depth:])) if counts[name] > 1 else name for p, name in zip(paths, names)]
    return names


def _check_ids(utterances: list[Utterance], problems: Problems) -> None:
    first: dict[str, Utterance] = {}
    for utterance in utterances:
        if (other := first.setdefault(utterance.id, utterance)) is not utterance:
            problems.error(f"the id {utterance.id!r} is given to both {other.source} and {utterance.source}")
