"""What a corpus needs before training that takes work, and so is kept in the cache: new words, and voices."""

import dataclasses
import pathlib

from jaxpmm._src import sources
from jaxpmm._src.caching import cluster
from jaxpmm._src.caching.workspace import Cache
from jaxpmm._src.corpora import archives
from jaxpmm._src.corpora.inputs import in_order
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.language import guessing
from jaxpmm._src.recogniser import voices
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions
from jaxpmm._src.records.types import Corpus, Lexicon, Pronunciation, Utterance
from jaxpmm._src.texts import spelling
from jaxpmm._src.training import extraction


def guesses(cache: Cache, words: list[str], lexicon: Lexicon) -> Lexicon:
    """Pronunciations for words that the lexicon lacks. Processes read the corpus in turn, so this waits for none."""
    name = FORMAT.digest(words, str(lexicon), sources.digest("language.guessing"))
    if not (path := cache.folder / "guesses" / f"{name}.safetensors").exists():
        found = guessing.guessed(words, lexicon, spelling.Speller(lexicon))
        FORMAT.save(path, {word: [entry.phones for entry in own] for word, own in found.items()})
    return {word: tuple(map(Pronunciation, own)) for word, own in FORMAT.load(path).items()}


def by_voice(corpus: Corpus, cache: Cache) -> Corpus:
    """The corpus with the voices told apart, wherever nothing says who speaks."""

    def named(members: list[Utterance]) -> list[Utterance]:
        if not (pooled := [utterance for utterance in members if utterance.pooled]):
            return members

        def save(folder: pathlib.Path) -> None:
            external = archives.read_features(pooled[0]).shape[1] if pooled[0].kind == "features" else 0
            front = FrontEnd(FeatureOptions(), FrontOptions(), corpus.sample_rate, external=external)
            found = voices.by_voice(pooled, front, cut=False)[0]
            FORMAT.save(folder / "voices.safetensors", {utterance.id: utterance.speaker for utterance in found})

        inputs = extraction.stamp(pooled), corpus.sample_rate
        folder = cache.made_by("voices", inputs, lambda folder: cluster.on_writer(lambda: save(folder)))
        names = FORMAT.load(folder / "voices.safetensors")
        return in_order(dataclasses.replace(u, speaker=names.get(u.id, u.speaker), pooled=False) for u in members)

    return dataclasses.replace(corpus, sets={name: named(members) for name, members in corpus.sets.items()})
