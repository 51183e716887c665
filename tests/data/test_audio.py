"""Audio in many codings. The signal is a synthetic tone, whose samples are known at any rate."""

import concurrent.futures
import shlex
import tracemalloc

import numpy as np
import pytest
import soundfile

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio


def tone(rate=16000, seconds=1.0):
    return 0.5 * np.sin(2 * np.pi * 437 * np.arange(round(rate * seconds)) / rate)


def read(path, rate=16000, **fields):
    return audio.read_audio(Utterance("u", "s", str(path), **fields), rate)


def assert_tone(samples, expected, tolerance=1e-3):
    assert samples.dtype == np.float32 and samples.shape == expected.shape
    assert np.sqrt(np.mean((samples / 32768 - expected)[200:-200] ** 2)) < tolerance


@pytest.fixture
def wav(tmp_path):
    soundfile.write(path := tmp_path / "a é b.WAV", tone(), 16000)
    return path


@pytest.mark.parametrize(
    ("form", "coding", "tolerance"),
    [
        ("WAV", "PCM_U8", 1e-2),
        ("WAV", "PCM_16", 3e-5),
        ("WAV", "PCM_24", 1e-6),
        ("WAVEX", "PCM_32", 1e-6),
        ("WAV", "FLOAT", 1e-6),
        ("WAV", "ULAW", 1e-2),
        ("FLAC", "PCM_16", 3e-5),
        ("OGG", "VORBIS", 2e-2),
        ("OGG", "OPUS", 2e-2),
        ("MP3", "MPEG_LAYER_III", 2e-2),
        ("NIST", "PCM_16", 3e-5),
    ],
)
def test_codings(tmp_path, form, coding, tolerance):
    soundfile.write(tmp_path / "a", tone(), 16000, coding, format=form)
    assert_tone(read(tmp_path / "a"), tone(), tolerance)


@pytest.mark.parametrize("length", [0, 0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF])
def test_the_lengths_that_a_pipe_leaves_after_an_extra_chunk(wav, length):
    data, field = wav.read_bytes(), length.to_bytes(4, "little")
    wav.write_bytes(b"RIFF" + field + data[8:36] + b"junk\3\0\0\0abc\0" + b"data" + field + data[44:])
    assert_tone(read(wav), tone())


@pytest.mark.parametrize("order", ["<", ">"])
def test_raw_audio_in_either_byte_order(tmp_path, order):
    (tone() * 3276.8).astype(order + "i2").tofile(tmp_path / "a.raw")
    assert_tone(read(tmp_path / "a.raw", raw_rate=16000), tone() / 10)
    with pytest.raises(InputError, match="convert it to WAV"):
        read(tmp_path / "a.raw")


def test_long_stereo_is_resampled_in_blocks(wav):
    soundfile.write(wav, np.outer(tone(44100, 40), [1, 0.5]), 44100, "PCM_24")
    tracemalloc.start()
    mix = read(wav)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * 44100 * 2 * 4 / 2  # half of the recording in float32
    assert_tone(mix, 0.75 * tone(seconds=40))
    assert_tone(read(wav, channel=1, end=1.0), 0.5 * tone())
    with pytest.raises(InputError, match="no channel 2"):
        read(wav, channel=2)


def test_narrow_audio_warns_once_across_threads(wav, caplog):
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for samples in pool.map(read, [wav] * 8, [20100] * 8):
            assert_tone(samples, tone(20100))
    assert caplog.text.count("narrower in band") == 1


def test_segments(wav):
    assert_tone(read(wav, start=0.25, end=0.5), tone()[4000:8000])
    assert_tone(read(wav, start=0.25, end=1.3), tone()[4000:])
    for start, end in [(0.5, 3.0), (1.1, 1.2), (2.0, None)]:
        with pytest.raises(InputError, match="lasts 1 s"):
            read(wav, start=start, end=end)


def test_pipes(wav, monkeypatch):
    command = f"cat {shlex.quote(str(wav))}"
    assert_tone(read(command, kind="pipe"), tone())
    with pytest.raises(InputError, match="status 3: sorry"):
        read("echo sorry >&2; exit 3", kind="pipe")
    monkeypatch.setattr(limits, "PIPE_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        read(command + " -", kind="pipe")


@pytest.mark.parametrize("form", ["WAV", "FLAC", "NIST", "OGG"])
def test_truncated_files_are_refused(wav, form):
    soundfile.write(wav, np.random.default_rng(0).uniform(-0.5, 0.5, 80000), 16000, format=form)
    wav.write_bytes(wav.read_bytes()[: wav.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        read(wav)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"not audio at all", "not WAV"),
        (b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n".ljust(2000), "sph2pipe"),
        (np.zeros(0), "no samples"),
        (np.array([0, np.nan]), "NaN"),
        (np.zeros(32001), "limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_audio_names_the_file_and_the_cause(wav, monkeypatch, content, message):
    monkeypatch.setattr(limits, "AUDIO_SECONDS", 2)
    wav.write_bytes(content) if isinstance(content, bytes) else soundfile.write(wav, content, 16000, "FLOAT")
    with pytest.raises(InputError, match=f"WAV: .*{message}"):
        read(wav)


def test_windows_is_given_names_as_text(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    assert audio._name("é.wav") == "é.wav"
