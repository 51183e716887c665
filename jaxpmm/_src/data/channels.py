"""Gives each speaker of an annotated recording their own channel."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from absl import logging

from jaxpmm._src.data import audio
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.errors import InputError

_TURNS = 30  # Of each speaker, that are listened to.
_LEAST_LEAD = 1.5  # In power, over what the other speakers have on that channel.


def with_own_channels(utterances: Sequence[Utterance]) -> list[Utterance]:
    """By loudness. Leaves alone those that name a channel, and speakers who are no louder on one than others are."""
    turns: dict[str, dict[str, list[Utterance]]] = collections.defaultdict(lambda: collections.defaultdict(list))
    for utterance in utterances:
        if utterance.tier is not None and utterance.channel is None:
            turns[utterance.source][utterance.tier].append(utterance)
    chosen = {}
    for source, tiers in turns.items():
        try:
            powers = [
                sum(map(audio.channel_powers, own[:: 1 + len(own) // _TURNS]))
                for own in tiers.values()
                if len(tiers) > 1
            ]
        except InputError:
            continue  # It is reported when the audio is read.
        shares = np.array([own / (np.sum(own) + 1e-20) for own in powers])
        for i, tier in enumerate(tiers if shares.size > len(shares) else ()):
            # Against the other speakers, since one channel may simply be the louder.
            leads = (shares[i] + 1e-6) / (np.delete(shares, i, 0).min(0) + 1e-6)
            if leads.max() > _LEAST_LEAD * leads.min() and shares[i, leads.argmax()] > 0.05:
                chosen[source, tier] = int(leads.argmax())
                logging.info("%s: %s is on channel %d", source, tier, leads.argmax())
    return [dataclasses.replace(u, channel=chosen.get((u.source, u.tier or ""), u.channel)) for u in utterances]


def by_fit(utterances: Sequence[Utterance], fits: Callable[[list[Utterance]], float]) -> list[Utterance]:
    """For speakers whom loudness did not place: the channel, or else the mix, that their first turns `fits` best."""
    turns = collections.defaultdict(list)
    for utterance in utterances:
        if utterance.tier is not None and utterance.channel is None:
            turns[utterance.source, utterance.tier].append(utterance)
    chosen, speakers = {}, collections.Counter(source for source, _ in turns)
    for (source, tier), own in turns.items():
        with contextlib.suppress(InputError):  # It is reported when the audio is read.
            if speakers[source] > 1 and (count := len(audio.channel_powers(own[0]))) > 1:
                trials = {c: fits([dataclasses.replace(u, channel=c) for u in own[:5]]) for c in (None, *range(count))}
                chosen[source, tier] = max(trials, key=trials.__getitem__)
    return [dataclasses.replace(u, channel=chosen.get((u.source, u.tier or ""), u.channel)) for u in utterances]
