"""What a config says about its corpus."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class CorpusOptions:
    """Where a corpus is, and how to read it.

    Attributes:
      kind: "an4", "librispeech", "digits", "demo" or "custom".
      root: The corpus's folder. "demo" needs none.
      lexicon: A lexicon to use in place of the corpus's own.
      lm: An ARPA language model to use in place of the corpus's own.
      sample_rate: The rate at which to read the audio; 0 takes it from the training audio.
      channel: The channel to read, counted from 0; -1 mixes them.
      allow_pipes: Whether a wav.scp may hold shell commands.
      seed: Decides generated speech, and what is held out as "dev".
      size: Scales the amount of speech that "demo" and "digits" generate.
      lm_order: The order of the language model that is estimated when there is none.
      max_unknown: The largest share of the training words that the lexicon may lack.
      noise: For "digits": a folder with recordings of noise in `train/`, `dev/` and `test/`.
    """

    kind: str
    root: str = ""
    lexicon: str = ""
    lm: str = ""
    sample_rate: int = 0
    channel: int = -1
    allow_pipes: bool = False
    seed: int = 0
    size: float = 1.0
    lm_order: int = 2
    max_unknown: float = 0.3
    noise: str = ""
