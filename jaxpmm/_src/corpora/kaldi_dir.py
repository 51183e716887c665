"""Kaldi data directories: wav.scp and segments, or feats.scp; utt2spk, text, spk2gender and the like."""

import contextlib
import dataclasses
import math
import os
from pathlib import Path

from jaxpmm._src.corpora import archives
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems, listing
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.texts import text

_CHANNELS = {"A": 0, "B": 1} | {str(channel): channel for channel in range(64)}


def find_scp(path: Path) -> Path | None:
    """The table of sources, if `path` is a data directory or is itself such a table."""
    candidates = [path] if path.suffix == ".scp" else []
    return next(filter(os.path.isfile, [*candidates, path / "wav.scp", path / "feats.scp"]), None)


def read_kaldi_dir(scp: Path, transcripts: bool, allow_pipes: bool, problems: Problems) -> list[Utterance]:
    """Reads the utterances of `scp`, with the tables beside it. Those with no line in `text` have no words."""
    folder, features = scp.parent, "wav" not in scp.name
    sources = _sources(scp, features, allow_pipes, problems)
    if not features and (folder / "reco2file_and_channel").exists():
        _add_sides(folder / "reco2file_and_channel", sources, problems)
    if not features and (folder / "segments").exists():
        sources = _segments(folder / "segments", sources, problems)
    utterances = {key: utterance for key, utterance in sources.items() if utterance}

    if (path := folder / "utt2spk").exists():
        speakers = text.read_table(path, problems)
        for key, (line, speaker) in speakers.items():
            if len(speaker.split()) != 1:
                problems.error("expected 'utterance speaker'", path, line)
            elif key in utterances:
                utterances[key] = dataclasses.replace(utterances[key], speaker=speaker)
        if missing := [key for key in utterances if key not in speakers]:
            problems.warn(f"no speaker is given for {listing(missing)}; each is taken as its own", path)
    if transcripts:
        table = text.read_table(folder / "text", problems)
        for key in table.keys() & utterances.keys():
            utterances[key] = dataclasses.replace(utterances[key], words=tuple(table[key][1].split()))
        if unpaired := [f"{key} (line {line})" for key, (line, _) in table.items() if key not in sources]:
            problems.warn(f"{len(unpaired)} transcripts have no audio: {listing(unpaired)}", folder / "text")
    return list(utterances.values())


def read_genders(folder: Path, problems: Problems) -> dict[str, str]:
    """Reads the folder's spk2gender, if it has one."""
    path, genders = folder / "spk2gender", {}
    for speaker, (line, gender) in (text.read_table(path, problems) if path.exists() else {}).items():
        if gender.lower() in ("f", "m", "female", "male"):
            genders[speaker] = gender[0].lower()
        else:
            problems.warn(f"{gender!r} is neither 'f' nor 'm', so {speaker!r} is given no gender", path, line)
    return genders


def _sources(scp: Path, features: bool, allow_pipes: bool, problems: Problems) -> dict[str, Utterance | None]:
    """A line in error gives None, so that the tables that refer to it raise no second error."""
    sources: dict[str, Utterance | None] = {}
    refused = []
    for key, (line, entry) in text.read_table(scp, problems).items():
        sources[key] = None
        if not entry.strip("| "):
            problems.error(f"expected a file after the id {key!r}", scp, line)
        elif not entry.endswith("|"):
            file, suffix = archives.split_location(entry) if features else (entry, "")
            sources[key] = Utterance(key, key, _locate(file, scp) + suffix, kind="features" if features else "audio")
        elif features:
            problems.error("commands are never run for features; write an archive with copy-feats", scp, line)
        elif allow_pipes:
            sources[key] = Utterance(key, key, entry[:-1].strip(), kind="pipe")
        else:
            refused.append(line)
    if refused:
        cause = (
            f"this is a shell command ({len(refused)} in the file). If you trust the file, pass --allow_pipes "
            "(decode, align) or --config.corpus.allow_pipes (run, validate)"
        )
        problems.error(cause, scp, refused[0])
    return sources


def _add_sides(path: Path, recordings: dict[str, Utterance | None], problems: Problems) -> None:
    """Gives each recording its file and channel. Where wav.scp leaves it both channels, that one is read."""
    for key, (line, entry) in text.read_table(path, problems).items():
        if len(fields := entry.split()) != 2:
            problems.error("expected 'recording file channel'", path, line)
        elif recording := recordings.get(key):
            channel = None
            with contextlib.suppress(InputError):  # It is reported when the audio is read.
                if recording.kind == "audio" and len(audio.channel_powers(recording)) > 1:
                    channel = {"A": 0, "B": 1, "1": 0, "2": 1}.get(fields[1].upper())
            recordings[key] = dataclasses.replace(recording, side=(fields[0], fields[1]), channel=channel)


def _locate(file: str, scp: Path) -> str:
    """Kaldi's paths start from the recipe's folder: the working directory, or one at or above the table."""
    spellings = dict.fromkeys([file, os.path.expanduser(file.strip("\"'")).replace("\\", "/")])
    bases = [scp.parent, Path(), *scp.absolute().parents[1:4]]
    candidates = (os.path.join(base, spelling) for spelling in spellings for base in bases)
    return os.path.abspath(next(filter(os.path.isfile, candidates), file))


def _segments(path: Path, recordings: dict[str, Utterance | None], problems: Problems) -> dict[str, Utterance | None]:
    segments: dict[str, Utterance | None] = {}
    for key, (line, entry) in text.read_table(path, problems).items():
        segments[key] = None
        fields = entry.split()
        if len(fields) not in (3, 4) or not all(channel in _CHANNELS for channel in fields[3:]):
            problems.error("expected 'utterance recording start end [channel]'", path, line)
            continue
        name, start, end = fields[0], text.to_number(fields[1]), text.to_number(fields[2])
        if name not in recordings:
            problems.error(f"the recording {name!r} is not in wav.scp", path, line)
        elif not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
            problems.error(f"{fields[1]} to {fields[2]} is not a start and a later end, in seconds", path, line)
        elif recording := recordings[name]:
            own = dataclasses.replace(recording, id=key, start=start, end=None if end == -1 else end, recording=name)
            for label in fields[3:]:
                side = own.side or (name, label if label.isalpha() else str(_CHANNELS[label] + 1))
                own = dataclasses.replace(own, channel=_CHANNELS[label], side=side)
            segments[key] = own
    return segments
