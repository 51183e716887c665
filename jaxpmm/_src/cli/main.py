"""The entry point: flags, and errors turned into one message. The commands import the rest when they run."""

import errno
import os
import sys
from collections.abc import Sequence
from typing import NamedTuple

from absl import flags, logging

from jaxpmm._src.errors import InputError, nearest


class Command(NamedTuple):
    usage: str
    summary: str
    flags: tuple[str, ...]
    arguments: range


_MANY = range(1, sys.maxsize)
_CLUSTER = ("coordinator", "num_processes", "process_id", "distributed")
_MODEL = ("model", "lexicon", "definitions", "encoder")
_INPUT = (*_MODEL, "format", "output", "channel", "allow_pipes", "conditioning", "backend")
COMMANDS = {
    "run": Command(
        "--config=NAME|FILE --workdir=DIR [--systems=a,b|all] [--config.KEY=VALUE]",
        "Train systems and print their word error rates.",
        ("config", "workdir", "systems", "cache", *_CLUSTER),
        range(1),
    ),
    "decode": Command(
        "--model=DIR/SYSTEM INPUT... [--format=text|ctm|json]",
        "Transcribe audio files, folders of audio or Kaldi data directories.",
        (*_INPUT, "beam", "max_active", "lm", "lattices", "lattice_format", "save_speakers", "speakers", "voices"),
        _MANY,
    ),
    "align": Command(
        "[--model=DIR/SYSTEM|english] INPUT... [--lexicon=FILE] "
        "[--format=ctm|textgrid|eaf|srt|vtt|json|csv] [--output=DIR]",
        "Find the times of the words and phones of transcripts. With no model, start from the English one.",
        (*_INPUT, "tier", "tiers", "language", "config"),
        _MANY,
    ),
    "score": Command(
        "REFERENCE HYPOTHESIS [--json]",
        "Count word and character errors, or compare the boundaries of two alignments.",
        ("json", "utt2spk", "exact", "tier"),
        range(2, 3),
    ),
    "validate": Command(
        "--config=NAME|FILE [--config.KEY=VALUE]",
        "List every problem of a config and its corpus.",
        ("config",),
        range(1),
    ),
    "sweep": Command(
        "--config=NAME|FILE --workdir=DIR",
        "Run each point of the config's sweep, and write one table.",
        ("config", "workdir", "systems", "cache", "job", "num_jobs"),
        range(1),
    ),
    "config": Command(
        "--config=NAME|FILE [--config.KEY=VALUE]", "Print a config's systems and keys.", ("config",), range(1)
    ),
    "report": Command("DIR", "Write DIR/report.html.", (), range(1, 2)),
}

FLAGS = {
    "config": (flags.DEFINE_string, None, "A named config, such as demo or custom, or a Python file."),
    "workdir": (flags.DEFINE_string, None, "Where models and results go. Finished stages in it are reused."),
    "systems": (flags.DEFINE_list, None, "The systems to score, or 'all'. The default is the config's schedule."),
    "cache": (
        flags.DEFINE_string,
        None,
        "Where to keep features and stages, if not in the work folder. Runs may share one.",
    ),
    "coordinator": (flags.DEFINE_string, None, "HOST:PORT of process 0, to run as several processes."),
    "num_processes": (flags.DEFINE_integer, None, "With --coordinator: how many processes there are."),
    "process_id": (flags.DEFINE_integer, None, "With --coordinator: which this one is."),
    "distributed": (
        flags.DEFINE_bool,
        False,
        "Take those three from the cluster's environment (Slurm, Open MPI, TPU pods).",
    ),
    "job": (flags.DEFINE_integer, 0, "Which of --num_jobs this is, from 0."),
    "num_jobs": (flags.DEFINE_integer, 1, "The number of jobs that share the sweep's points."),
    "model": (flags.DEFINE_string, None, "A system's folder. For align, english names the one that ships."),
    "definitions": (flags.DEFINE_string, None, "The config file that defines the model's family, if it is your own."),
    "encoder": (flags.DEFINE_string, None, "The model's pretrained encoder, if it is not where it was in training."),
    "lexicon": (flags.DEFINE_string, None, "Pronunciations: all of them, or those that the model lacks or has wrong."),
    "tiers": (
        flags.DEFINE_list,
        None,
        "The tiers of TextGrids and ELAN files that hold speech. By default their names and their fit tell.",
    ),
    "language": (
        flags.DEFINE_string,
        "",
        "A code such as de. It says how numbers are read and, with no lexicon, how words are pronounced.",
    ),
    "format": (flags.DEFINE_string, None, "The output format. The default is the first in the usage line."),
    "output": (flags.DEFINE_string, None, "A folder to write to, in place of standard output."),
    "tier": (
        flags.DEFINE_string,
        None,
        "words or phones: what align prints as CTM (words), or what score compares (phones).",
    ),
    "channel": (flags.DEFINE_integer, None, "The audio channel to read, from 0. The default mixes them."),
    "allow_pipes": (flags.DEFINE_bool, False, "Run the shell commands in a wav.scp."),
    "conditioning": (
        flags.DEFINE_string,
        None,
        "A file of conditioning values, for a spline model trained on the user's own.",
    ),
    "backend": (flags.DEFINE_string, "auto", "host or jax. auto is jax on an accelerator, and otherwise host."),
    "beam": (flags.DEFINE_float, None, "The search beam, if not the model's."),
    "max_active": (flags.DEFINE_integer, None, "The cap on active states, if not the model's."),
    "lm": (flags.DEFINE_string, None, "An ARPA language model with which to rescore the lattices."),
    "lattices": (flags.DEFINE_string, None, "A folder to write lattices to."),
    "lattice_format": (flags.DEFINE_string, "slf", "slf or kaldi."),
    "save_speakers": (flags.DEFINE_string, None, "A file in which to save the speakers' transforms."),
    "speakers": (flags.DEFINE_string, None, "Saved transforms to use, in place of adapting to those speakers again."),
    "voices": (
        flags.DEFINE_bool,
        None,
        "Tell voices apart in speakers' subfolders too, and list the turns. --novoices never does.",
    ),
    "json": (flags.DEFINE_bool, False, "Print JSON."),
    "utt2spk": (flags.DEFINE_string, None, "A file of 'utterance speaker' lines, for figures by speaker."),
    "exact": (flags.DEFINE_bool, False, "Count differences of case and punctuation as errors."),
}


def _help(name: str | None) -> str:
    if name is None:
        lines = [f"  jaxpmm {key:<9}{command.usage}\n{'':18}{command.summary}" for key, command in COMMANDS.items()]
        return "\n".join(["Usage:", *lines, "", "jaxpmm COMMAND --help lists a command's flags."])
    lines = [f"  --{flag:<16}{FLAGS[flag][2]}" for flag in COMMANDS[name].flags]
    return "\n".join([f"Usage: jaxpmm {name} {COMMANDS[name].usage}", "", COMMANDS[name].summary, "", *lines])


def _parse(name: str, words: Sequence[str]) -> tuple[flags.FlagValues, list[str], dict[str, str]]:
    """A command's flags, its other arguments, and the `--config.KEY=VALUE` overrides."""
    command, values = COMMANDS[name], flags.FlagValues()
    for flag in command.flags:
        define, default, text = FLAGS[flag]
        define(flag, default, text, flag_values=values)  # type: ignore[operator]
    overrides, rest, pending = {}, [], list(words)
    while pending:
        word = pending.pop(0)
        if word.startswith("--config.") and "config" in command.flags:
            key, equals, value = word.removeprefix("--config.").partition("=")
            overrides[key] = (
                value if equals else pending.pop(0) if pending and not pending[0].startswith("--") else "true"
            )
        else:
            rest.append(word)
    try:
        arguments = values(["jaxpmm", *rest])[1:]
    except flags.UnrecognizedFlagError as error:
        raise InputError(
            f"{name} has no flag --{error.flagname}{nearest('--' + error.flagname, ['--' + f for f in command.flags])}"
        ) from None
    except flags.Error as error:
        raise InputError(str(error)) from None
    missing = [
        f"--{flag} is required. "
        for flag in command.flags
        if f" --{flag}=" in f" {command.usage}" and not values[flag].value
    ]
    if missing or len(arguments) not in command.arguments:
        raise InputError(f"{''.join(missing)}Usage: jaxpmm {name} {command.usage}")
    return values, arguments, overrides


def _dispatch(words: Sequence[str]) -> int:
    name = words[0] if words and not words[0].startswith("-") else None
    if name is not None and name not in COMMANDS:
        raise InputError(f"there is no command {name!r}{nearest(name, COMMANDS)}")
    wants_help = bool({"-h", "--help", "--helpfull", "--helpshort"} & set(words))
    if name is None or wants_help:
        print(_help(name), file=sys.stdout if wants_help else sys.stderr)
        return 0 if wants_help else 2
    parsed = _parse(name, words[1:])
    from jaxpmm._src.cli import commands, launch

    launch.prepare()
    return int(getattr(commands, name)(*parsed) or 0)


def main(words: Sequence[str] | None = None) -> int:
    try:
        return _dispatch(sys.argv[1:] if words is None else words)
    except InputError as error:
        message = str(error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        advice = (
            ". Finished stages are kept: free some room, and run again"
            if error.errno in (errno.ENOSPC, errno.EDQUOT)
            else ""
        )
        message = f"{f'{error.filename}: ' if error.filename else ''}{error.strerror or error}{advice}"
    except KeyboardInterrupt:
        print("jaxpmm: interrupted; finished stages are kept", file=sys.stderr)
        return 130
    logging.flush()
    print(f"jaxpmm: error: {message}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main())
