"""The families by ML and by MPE, and the best of them again in smaller mixtures (Sim, 2006, tables 8.9 and 8.10).

jaxpmm sweep --config=study_families:librispeech --config.corpus.root=DIR --config.sets=dev --workdir=work/studies
"""

from ml_collections import ConfigDict

from jaxpmm import load_config


def _trained(*families: str) -> tuple[str, ...]:
    return tuple(family + steps for family in families for steps in ("", "_mpe"))


def get_config(name: str = "an4") -> ConfigDict:
    config = load_config(name, {"rescore": "hlda", "schedule": "hlda"})
    config.sweep.points = (
        {"schedule": _trained("hlda", "stc", "hlda_pmm", "emllt", "spam", "compact_spam")},
        {
            "schedule": _trained("hlda", "spam", "compact_spam"),
            "hlda.size": 16 / 28,
        },  # The ratio of the thesis's sizes.
    )
    return config
