"""Lattices as text for other tools: HTK's standard lattice format (SLF), and Kaldi's compact lattices."""

from collections.abc import Sequence

import numpy as np

from jaxpmm._src.hmm.labels import Labels
from jaxpmm._src.lattices import accuracy
from jaxpmm._src.lattices.lattice import Lattice, Scales


def _htk_string(text: str) -> str:
    """Escapes a leading quote and backslashes, and writes every byte but visible ASCII in octal."""
    escaped = "".join(
        "\\\\" if byte == ord("\\") else chr(byte) if 32 < byte < 127 else f"\\{byte:03o}" for byte in text.encode()
    )
    return "\\" + escaped if escaped.startswith(("'", '"')) else escaped


def _seconds(frames: int, frame_shift: float) -> str:
    return str(round(float(frames * frame_shift), 6))


def to_slf(
    lattice: Lattice,
    vocabulary: Sequence[str],
    phone_names: Sequence[str],
    labels: Labels,
    frame_shift: float,
    id: str,
    scales: Scales | None = None,
) -> str:
    """One SLF file, with words on the links and each link's phones and their durations in its `d=` field.

    Args:
      lattice: Its scores are written as they are: unscaled natural logarithms.
      vocabulary: The words' spellings. Word 0 is written as `!NULL`.
      phone_names: The phones' names. Colons and commas, which divide `d=`, are written as semicolons.
      labels: What the lattice's labels stand for.
      frame_shift: In seconds.
      id: The utterance's id.
      scales: For the header. HTK scales the language model up, not the acoustics down, so its penalty is scaled too.
    """
    lines = ["VERSION=1.0", f"UTTERANCE={_htk_string(id)}"]
    if scales is not None:
        lines.append(f"lmscale={scales.lm_scale:g} wdpenalty={0 - scales.lm_scale * scales.insertion_penalty:g}")
    lines.append(f"N={len(lattice.times)} L={len(lattice.source)}")
    lines += [f"I={node} t={_seconds(frames, frame_shift)}" for node, frames in enumerate(lattice.times)]

    names = [_htk_string(name.replace(":", ";").replace(",", ";")) for name in phone_names]
    divisions = [""] * len(lattice.source)
    for arc, phone, start, end in zip(*accuracy.timed_phones(lattice, labels), strict=True):
        divisions[arc] += f"{names[phone]},{_seconds(end - start, frame_shift)}:"
    for arc, (word, division) in enumerate(zip(lattice.word, divisions, strict=True)):
        spelling = _htk_string(vocabulary[word]) if word else "!NULL"
        link = f"J={arc} S={lattice.source[arc]} E={lattice.target[arc]} W={spelling}"
        scores = f"a={lattice.acoustic[arc]:.3f} l={lattice.graph[arc]:.4f}"
        lines.append(f"{link} {scores} d=:{division}" if division else f"{link} {scores}")
    return "\n".join(lines) + "\n"


def to_kaldi_text(lattice: Lattice, id: str) -> str:
    """One entry of a text archive of compact lattices; entries can be joined end to end.

    Words are indices into the vocabulary, which serves as `words.txt`. Costs are negated scores.
    Where Kaldi has a transition id for each frame, this has the frame's label plus one. So tools that
    read only words, costs and times work, and those that need Kaldi's transition model do not.
    """
    lines = [f"{id} "]
    for arc in range(len(lattice.source)):
        segments = slice(lattice.offsets[arc], lattice.offsets[arc + 1])
        frames = "_".join(map(str, np.repeat(lattice.labels[segments] + 1, lattice.durations[segments]).tolist()))
        weight = f"{0 - lattice.graph[arc]:.7g},{0 - lattice.acoustic[arc]:.7g},{frames}"
        lines.append(f"{lattice.source[arc]}\t{lattice.target[arc]}\t{lattice.word[arc]}\t{weight}")
    lines.append(f"{len(lattice.times) - 1}\t0,0,")
    return "\n".join(lines) + "\n\n"
