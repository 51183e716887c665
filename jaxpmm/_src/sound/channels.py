"""Gives each speaker of an annotated recording their own channel."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from absl import logging

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio

_TURNS = 30  # Of each speaker, that are listened to.
_LEAST_LEAD = 1.5  # In power, over what the other speakers have on that channel.


def _unplaced(utterances: Sequence[Utterance]) -> dict[str, dict[str, list[Utterance]]]:
    """The turns that name no channel, by recording and tier, where a recording has several such tiers."""
    turns: dict[str, dict[str, list[Utterance]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for utterance in utterances:
        if utterance.tier is not None and utterance.channel is None:
            turns[utterance.source][utterance.tier].append(utterance)
    return {source: tiers for source, tiers in turns.items() if len(tiers) > 1}


def _placed(utterances: Sequence[Utterance], chosen: Mapping[tuple[str, str], int | None]) -> list[Utterance]:
    return [dataclasses.replace(u, channel=chosen.get((u.source, u.tier or ""), u.channel)) for u in utterances]


def with_own_channels(utterances: Sequence[Utterance]) -> list[Utterance]:
    """By loudness. Leaves alone those that name a channel, and speakers who are no louder on one than others are."""
    chosen = {}
    for source, tiers in _unplaced(utterances).items():
        try:
            powers = [sum(map(audio.channel_powers, own[:: 1 + len(own) // _TURNS])) for own in tiers.values()]
        except InputError:
            continue  # It is reported when the audio is read.
        shares = np.array([own / (np.sum(own) + 1e-20) for own in powers])
        for i, tier in enumerate(tiers if shares.size > len(shares) else ()):
            # Against the other speakers, since one channel may simply be the louder.
            leads = (shares[i] + 1e-6) / (np.delete(shares, i, 0).min(0) + 1e-6)
            if leads.max() > _LEAST_LEAD * leads.min() and shares[i, leads.argmax()] > 0.05:
                chosen[source, tier] = int(leads.argmax())
                logging.info("%s: %s is on channel %d", source, tier, leads.argmax())
    return _placed(utterances, chosen)


def by_fit(utterances: Sequence[Utterance], fits: Callable[[list[Utterance]], float]) -> list[Utterance]:
    """For speakers whom loudness did not place: the channel, or else the mix, that their first turns `fits` best."""
    chosen = {}
    for source, tiers in _unplaced(utterances).items():
        for tier, own in tiers.items():
            with contextlib.suppress(InputError):  # It is reported when the audio is read.
                if (count := len(audio.channel_powers(own[0]))) > 1:
                    trials = {c: [dataclasses.replace(u, channel=c) for u in own[:5]] for c in (None, *range(count))}
                    chosen[source, tier] = max(trials.items(), key=lambda trial: fits(trial[1]))[0]
    return _placed(utterances, chosen)
