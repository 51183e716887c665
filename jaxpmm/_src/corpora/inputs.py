"""Turns the paths on a command line into utterances."""

import collections
import contextlib
import dataclasses
import itertools
import os
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePosixPath

from jaxpmm._src.annotations import turns
from jaxpmm._src.corpora import archives, folders, kaldi_dir
from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems, collecting, listing
from jaxpmm._src.records.types import Lexicon, PathLike, Utterance
from jaxpmm._src.sound import audio, channels
from jaxpmm._src.texts import spelling, unspaced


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
      tiers: The tiers of TextGrids and ELAN files that hold speech. By default all that may are read, and
        `turns.of_speech` then chooses among them.
      problems: Where to record what is wrong. Without it, warnings are logged and errors raised as one InputError.
    """
    with collecting(problems) as problems:
        named: list[Utterance] = []  # by a table, whose ids and speakers must stay as they are
        found: list[Utterance] = []
        beside, reader = dict[Path, folders.Transcripts](), turns.Reader(tiers)
        for path in dict.fromkeys(Path(os.path.abspath(path)) for path in paths):
            with problems.catching():
                if not os.path.exists(path):
                    raise InputError("there is no such file or folder", path)
                if scp := kaldi_dir.find_scp(path):
                    named += kaldi_dir.read_kaldi_dir(scp, transcripts, allow_pipes, problems)
                elif path.is_dir():
                    found += (inside := folders.read_folder(path, reader if transcripts else None, problems))
                    if not inside and not problems.failed:
                        raise InputError("the folder holds no usable audio, and no wav.scp or feats.scp", path)
                elif path.suffix == ".ark":
                    for key, offset, _ in archives.read_ark(path):
                        named.append(Utterance(key, key, f"{path}:{offset}", kind="features"))
                elif transcripts:
                    if path.parent not in beside:
                        beside[path.parent] = folders.Transcripts(
                            filter(Path.is_file, path.parent.glob("*")), problems, reader
                        )
                    found += beside[path.parent].attach(folders.from_file(path, path.parent))
                else:
                    found.append(folders.from_file(path, path.parent))
        utterances = named + _shorten_names(list({(u.source, u.id): u for u in found}.values()), named)
        _check_ids(utterances, problems)
        if transcripts:
            reader.check(problems)
            if bare := [u.source if u.recording is None else u.id for u in utterances if u.words is None]:
                severity = "error" if len(bare) == len(utterances) else "warning"
                cause = f"{len(bare)} utterances have no transcript (.txt, .lab, .TextGrid, .eaf, .srt or a table)"
                problems.add(severity, f"{cause} and are left out: {listing(bare)}")
            utterances = [u for u in utterances if u.words is not None and _within_limits(u, problems)]
        if not utterances and not problems.failed:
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

    def words(utterance: Utterance) -> tuple[str, ...]:
        return speller.respell(part for word in utterance.words or () for part in unspaced.split(word, speller.find))

    return [dataclasses.replace(utterance, words=words(utterance)) for utterance in utterances]


def with_channel(utterances: list[Utterance], channel: int | None) -> list[Utterance]:
    """Chooses a channel for the utterances that do not name their own."""
    if channel is None or channel < 0:
        return utterances
    return [dataclasses.replace(u, channel=channel) if u.channel is None else u for u in utterances]


def _within_limits(utterance: Utterance, problems: Problems) -> bool:
    """Refuses a transcript that no one could have said in the time, before any work is spent on it."""
    words, place = utterance.words or (), utterance.transcript or utterance.annotation or utterance.id
    (most, rate), size = limits.TRANSCRIPT_CHARACTERS, sum(map(len, words))
    long = (word for word in words if len(word) > limits.WORD_CHARACTERS and not unspaced.LETTER.search(word))
    if word := next((x for word in long for x in re.findall(r"\w+", word) if len(x) > limits.WORD_CHARACTERS), None):
        problems.error(f"the word {word[:20]}... is over the limit of {limits.WORD_CHARACTERS} letters", place)
        return False
    with contextlib.suppress(InputError):  # It is reported when the audio is read.
        if size > most and size > most + rate * (seconds := audio.read_header(utterance).seconds):
            cause = (
                f"has {size:,} characters for {seconds:.1f} s of sound, over the limit of {most:,} and {rate} a second"
            )
            problems.error(f"{cause}; give each recording only its own words", place)
            return False
    return True


def _shorten_names(found: list[Utterance], named: list[Utterance]) -> list[Utterance]:
    """Names speakers by their folders and recordings by their stems, with as much more of the path as is needed."""

    def as_id(parts: Sequence[str]) -> str:
        return folders.to_id("-".join(parts))

    paths = sorted({u.speaker for u in found})
    speakers = dict(zip(paths, _distinct([Path(path).parts[1:] for path in paths], {u.speaker for u in named}, as_id)))
    files = {u.source: (Path(u.source), len(PurePosixPath(u.name).parts)) for u in found}
    twins = collections.Counter(path.with_suffix("") for path, _ in files.values())
    stems = [
        (path if twins[path.with_suffix("")] > 1 else path.with_suffix("")).parts[1:] for path, _ in files.values()
    ]
    ids = dict(zip(files, _distinct(stems, {u.id for u in named}, as_id)))
    # An output keeps the folders below its input, so those count as one part.
    inner = [(*parts[:-depth], "/".join(parts[-depth:])) for parts, (_, depth) in zip(stems, files.values())]
    names = dict(zip(files, _distinct(inner, set(), "/".join)))
    return [
        dataclasses.replace(
            u,
            id=ids[u.source] + u.id.removeprefix(u.recording or u.id),  # A turn keeps its number.
            speaker=speakers[u.speaker],
            recording=u.recording and ids[u.source],
            name=names[u.source],
        )
        for u in found
    ]


def _distinct(paths: list[tuple[str, ...]], taken: set[str], join: Callable[[Sequence[str]], str]) -> list[str]:
    """The shortest tail of each path that no other shares. Those spelt alike, as `a b` and `a_b`, are numbered."""
    whole = [join(path) for path in paths]
    names = {key: join(path[-1:]) for key, path in zip(whole, paths)}
    for depth in range(2, max(map(len, paths), default=0) + 1):
        counts = collections.Counter([*names.values(), *taken])
        names = {key: join(p[-depth:]) if counts[names[key]] > 1 else names[key] for key, p in zip(whole, paths)}
    found, used, plain = [""] * len(paths), set[str](), set(names.values())
    for i in sorted(range(len(paths)), key=lambda i: join(paths[i][-1:]) != "".join(paths[i][-1:])):
        numbered = (name for n in itertools.count(2) if (name := f"{names[whole[i]]}~{n}") not in plain)
        found[i] = next(name for name in itertools.chain([names[whole[i]]], numbered) if name not in used)
        used.add(found[i])
    return found


def _check_ids(utterances: list[Utterance], problems: Problems) -> None:
    first: dict[str, Utterance] = {}
    for utterance in utterances:
        if (other := first.setdefault(utterance.id, utterance)) is not utterance:
            problems.error(f"the id {utterance.id!r} is given to both {other.source} and {utterance.source}")
