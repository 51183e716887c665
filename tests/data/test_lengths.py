"""All of a recording is read, whatever its header says, and what is cut short is told. So is stereo that cancels."""

import concurrent.futures
import io
import shlex
import tracemalloc

import av
import numpy as np
import pytest
import soundfile

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio, containers

RATE = 16000
TIMES = np.arange(6 * RATE) / RATE
# Loud noise and then a quiet sweep, so that the bit rate at the start misleads.
NOISE = np.random.default_rng(0).normal(0, 0.1, len(TIMES))
SOUND = np.round(32768 * np.where(TIMES < 1, NOISE, 0.3 * np.sin(2 * np.pi * (200 + 20 * TIMES) * TIMES))) / 32768


def saved(form, coding=None, samples=SOUND, rate=RATE, comment=None, **options):
    with soundfile.SoundFile(file := io.BytesIO(), "w", rate, samples[0].size, coding, format=form, **options) as sound:
        if comment:
            sound.comment = comment
        sound.write(samples)
    return file.getvalue()


class Pipe:
    """A writer cannot go back to put the length in the header."""

    def __init__(self, file):
        self.write = file.write


def muxed(form, codec, piped=False):
    file = io.BytesIO()
    with av.open(Pipe(file) if piped else file, "w", form) as container:
        stream = container.add_stream(codec, rate=RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray((SOUND[None] * 32768).astype(np.int16), format="s16", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="take.wav", **fields):
        (tmp_path / name).write_bytes(content)
        utterance = Utterance("u", "s", str(tmp_path / name), **fields)
        samples = audio.read_audio(utterance, RATE) / 32768
        assert audio.read_header(utterance).seconds * RATE == pytest.approx(len(samples), abs=1)
        return samples

    return read


def likeness(samples, expected=SOUND[2 * RATE : 5 * RATE]):
    """The best correlation at any delay, and that delay."""
    size = len(samples) + len(expected)
    products = np.fft.irfft(np.fft.rfft(samples, size) * np.fft.rfft(expected, size).conj(), size)
    delay = int(products.argmax())
    return np.corrcoef(samples[delay : delay + len(expected)], expected)[0, 1], delay


@pytest.mark.parametrize("name", ["take.mp3", "misnamed.wav"])
def test_a_variable_rate_mp3_with_no_length_header(read, caplog, name):
    whole = saved("MP3", bitrate_mode="VARIABLE", compression_level=0.3)
    with av.open(io.BytesIO(whole)) as container:
        bare = b"".join(map(bytes, container.demux()))
    assert soundfile.info(io.BytesIO(bare)).duration < 4
    samples = read(bare, name)
    assert 6 <= len(samples) / RATE < 6.15 and likeness(samples)[0] > 0.99 and not caplog.text


@pytest.mark.parametrize("second_rate", [RATE, 2 * RATE])
def test_mp3s_that_were_joined(read, caplog, second_rate):
    second = saved("MP3", samples=np.repeat(SOUND, second_rate // RATE), rate=second_rate, comment="a tag")
    samples = read(muxed("mp3", "libmp3lame") + second + muxed("mp3", "libmp3lame"), "take.mp3")
    assert 18 <= len(samples) / RATE < 18.4 and not caplog.text
    assert all(likeness(part)[0] > 0.99 for part in np.array_split(samples, 3))


@pytest.mark.parametrize(("form", "coding"), [("OGG", "VORBIS"), ("OGG", "OPUS"), ("FLAC", None), ("WAV", "PCM_24")])
def test_files_that_were_joined_keep_their_times(read, form, coding):
    first, second = saved(form, coding), saved(form, coding, np.repeat(np.c_[SOUND, SOUND], 3, 0), 3 * RATE)
    samples = read(first + first + second)
    assert len(samples) == pytest.approx(3 * len(SOUND), abs=2)
    for part in np.array_split(samples, 3):
        assert likeness(part) == pytest.approx((1, 2 * RATE), abs=1.5) and likeness(part)[0] > 0.99


@pytest.mark.parametrize(("form", "codec"), [("flac", "flac"), ("wav", "pcm_s16le"), ("wav", "pcm_s24le")])
def test_what_was_written_to_a_pipe(read, tmp_path, form, codec):
    content = muxed(form, codec, piped=True)
    np.testing.assert_array_equal(read(content), SOUND)
    np.testing.assert_array_equal(read(content, start=4.0, end=4.5), SOUND[64000:72000])
    command = Utterance("u", "s", f"cat {shlex.quote(str(tmp_path / 'take.wav'))}", kind="pipe")
    np.testing.assert_array_equal(audio.read_audio(command, RATE) / 32768, SOUND)


def test_a_header_that_gives_too_little(read):
    fine = SOUND + 2.0**-20
    wav, flac = saved("WAV", "PCM_24", fine), saved("FLAC")
    np.testing.assert_array_equal(read(wav[:40] + (3000).to_bytes(4, "little") + wav[44:]), fine)
    np.testing.assert_array_equal(read(flac[:22] + (3000).to_bytes(4, "big") + flac[26:]), SOUND)


@pytest.mark.parametrize("tag", [b"LIST\xe8\3\0\0INFO", b"ID3\3\0\0\0\0\7\x68", b"APETAGEX\xd0\7\0\0"])
def test_tags_after_the_samples_are_no_sound(read, tag):
    np.testing.assert_array_equal(read(saved("WAV") + tag + b"\x99" * 996), SOUND)


@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "CAF", "NIST", "FLAC", "OGG"])
def test_a_file_that_is_cut_short_is_refused_by_its_header(read, tmp_path, form):
    content = saved(form)
    assert len(read(content)) == len(SOUND)
    (tmp_path / "cut").write_bytes(content[: len(content) * 9 // 10])
    with pytest.raises(InputError, match="truncated"):
        audio.read_header(Utterance("u", "s", str(tmp_path / "cut")))


@pytest.mark.parametrize("form", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "NIST"])
def test_a_file_that_lacks_only_its_recorders_last_buffer_is_read(read, form):
    np.testing.assert_array_equal(read(saved(form)[:-1452]), SOUND[:-726])
    with pytest.raises(InputError, match="truncated"):
        read(saved(form)[: -2 * RATE // 8])


@pytest.mark.parametrize("links", [1, 2])
def test_ogg_with_long_tags_or_a_chain_is_refused_only_if_cut(read, links):
    content = saved("OGG", "OPUS", comment="x" * 3000) * links
    assert len(read(content)) == links * len(SOUND)
    with pytest.raises(InputError, match="truncated"):
        read(content[:-4000])


@pytest.mark.parametrize(("form", "codec"), [("mp3", "libmp3lame"), ("webm", "libopus")])
def test_a_stream_that_is_cut_short_is_read_with_a_warning(read, caplog, form, codec):
    read(content := muxed(form, codec), f"whole.{form}")
    assert not caplog.text
    assert 1 < len(read(content[: len(content) // 2], f"cut.{form}")) / RATE < 4 and "truncated" in caplog.text


def test_a_playlist_in_disguise_is_not_followed(read):
    read(saved("WAV"), "other.wav")
    with pytest.raises(InputError, match="not WAV"):
        read(b"ffconcat version 1.0\nfile other.wav\n", "take.m4a")


def test_segments_share_one_copy_and_hold_little_memory(tmp_path, monkeypatch):
    (tmp_path / "a.mp3").write_bytes(saved("MP3") * 50)
    copies, decode = [], containers.Decoded
    monkeypatch.setattr(containers, "Decoded", lambda *given: copies.append(1) or decode(*given))
    turns = [Utterance("u", "s", str(tmp_path / "a.mp3"), start=start, end=start + 1) for start in range(0, 300, 30)]
    tracemalloc.start()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        lengths = list(pool.map(lambda turn: len(audio.read_audio(turn, RATE)), turns))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert lengths == [RATE] * 10 and copies == [1] and peak < 300 * RATE * 4 / 5


@pytest.mark.parametrize(("form", "gain", "hiss"), [("WAV", 1, 0), ("WAV", 0.9, 0.01), ("OGG", 1, 0), ("MP3", 0.97, 0)])
def test_channels_that_cancel(read, form, gain, hiss):
    other = -gain * SOUND + np.random.default_rng(1).normal(0, hiss, len(SOUND))
    samples = read(saved(form, samples=np.c_[SOUND, other]))
    np.testing.assert_allclose(samples[RATE + 2000 : -2000], SOUND[RATE + 2000 : -2000], atol=0.06)


def test_all_segments_are_mixed_alike_though_speech_is_scarce(read, tmp_path):
    stereo = np.zeros((60 * RATE, 2))
    stereo[20 * RATE + 4000 : 21 * RATE] = np.outer(SOUND[-12000:], [1, -1])
    stereo[40 * RATE + 4000 : 41 * RATE, 1] = SOUND[-12000:] / 8
    whole = read(content := saved("WAV", "FLOAT", stereo))
    np.testing.assert_allclose(whole, (stereo[:, 0] - stereo[:, 1]) / 2, atol=1e-7)
    np.testing.assert_array_equal(read(content, start=40, end=41), whole[40 * RATE : 41 * RATE])
    np.testing.assert_array_equal(read(content, channel=1), stereo[:, 1])
    assert audio.signal_fault(Utterance("u", "s", str(tmp_path / "take.wav"))) is None


def test_other_stereo_is_plainly_mixed(read):
    stereo = np.c_[SOUND - 0.2, SOUND[::-1] + 0.2]
    np.testing.assert_allclose(read(saved("WAV", "FLOAT", stereo)), stereo.mean(1), atol=1e-7)
