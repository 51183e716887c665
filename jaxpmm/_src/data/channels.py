"""Gives each speaker of an annotated recording the channel on which they are loudest."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
from absl import logging

from jaxpmm._src.data import audio
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.errors import InputError

_TURNS = 30  # Of each speaker, that are listened to.
_LEAST_LEAD = 1.5  # In power, over what the other speakers have on that channel.


def with_own_channels(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Leaves alone those that name a channel, and the speakers of a recording whose channels sound alike."""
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
