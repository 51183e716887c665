"""Training an aligner on the very recordings that it is to align."""

import dataclasses
import pathlib
from collections.abc import Sequence

from ml_collections import ConfigDict

from jaxpmm._src.data import checks, ngram, tokens
from jaxpmm._src.data.lexicon import letter_lexicon, read_lexicon
from jaxpmm._src.data.problems import collecting
from jaxpmm._src.data.spelling import Speller
from jaxpmm._src.data.types import Corpus, Lexicon, Utterance
from jaxpmm._src.errors import InputError
from jaxpmm._src.runtime import run
from jaxpmm._src.runtime.config import plan_of


def train_aligner(
    config: ConfigDict, utterances: Sequence[Utterance], lexicon_path: str | None, language: str, workdir: pathlib.Path
) -> tuple[pathlib.Path, Lexicon]:
    """Trains the last system of the config's schedule, or resumes. Gives its folder and the guessed words."""
    plan = plan_of(config)
    lexicon = read_lexicon(lexicon_path) if lexicon_path else {}
    speller = Speller(lexicon)
    said = [
        tuple(t.word for t in tokens.tokenise(u.words or (), speller) if t.word and not t.aside) for u in utterances
    ]
    words = [word for own in said for word in own]
    lexicon = lexicon or letter_lexicon(word for word in words if not word[0].isdigit())
    if not words or not lexicon:
        raise InputError("the transcripts hold no words")
    train = [dataclasses.replace(utterance, words=own) for utterance, own in zip(utterances, said)]
    with collecting(None) as problems:
        if sum(word not in lexicon for word in words) > plan.corpus.max_unknown * len(words):
            checks.check_vocabulary({"train": train}, lexicon, plan.corpus.max_unknown, lexicon_path, problems)
        train, sample_rate = checks.check_recordings({"train": train}, lexicon, False, problems)
    guessed = tokens.guessed(words, lexicon, Speller(lexicon), language)
    lm = ngram.estimate_ngram(said, lexicon | guessed, plan.corpus.lm_order)
    corpus = Corpus({"train": train}, lexicon | guessed, lm, plan.corpus.sample_rate or sample_rate)
    run.run_plan(plan, workdir, plan.schedule[-1:], None, corpus)
    return workdir / plan.schedule[-1], guessed
