"""A longer recording, made of the synthetic sentences."""

import dataclasses

import numpy as np
import soundfile

RATE = 8000


@dataclasses.dataclass
class Talk:
    """One speaker's sentences, end to end."""

    parts: list
    texts: list

    @classmethod
    def of(cls, folder):
        paths = sorted(folder.glob("*.wav"))[:8]
        return cls([soundfile.read(p)[0] for p in paths], [p.with_suffix(".txt").read_text().strip() for p in paths])

    @property
    def samples(self):
        return np.concatenate(self.parts)

    @property
    def text(self):
        return " ".join(self.texts)

    def start(self, sentence):
        return sum(map(len, self.parts[:sentence])) / RATE

    def words_before(self, sentence):
        return len(" ".join(self.texts[:sentence]).split())
