"""The systems of the thesis (Sim, 2006), each with what it is compared with, and the published pair of error rates."""

from typing import NamedTuple


class Row(NamedTuple):
    """`published` is the thesis's error rate for the system, that for its baseline, and its table."""

    system: str
    against: str = ""
    published: tuple[float, float, str] | None = None


GROUPS = {
    "Precision models, by ML": (
        Row("hlda"),
        Row("stc", "hlda", (33.3, 33.5, "8.9")),
        Row("hlda_pmm", "hlda", (33.2, 33.5, "8.9")),
        Row("emllt", "hlda", (32.6, 33.5, "8.9")),
        Row("spam", "hlda", (32.8, 33.5, "8.9")),
        Row("compact_spam", "hlda", (32.0, 33.5, "8.9")),
        Row("hlda_matched", "hlda"),
        Row("spam_matched", "hlda_matched", (32.0, 33.5, "8.9")),
        Row("multi_hlda", "hlda", (32.7, 33.5, "8.11")),
        Row("multi_stc", "stc", (32.3, 33.3, "8.11")),
        Row("multi_emllt", "emllt", (32.0, 32.6, "8.11")),
    ),
    "MPE": (
        Row("hlda_mpe", "hlda", (29.8, 33.5, "8.9")),
        Row("stc_mpe", "hlda_mpe", (29.7, 29.8, "8.9")),
        Row("hlda_pmm_mpe", "hlda_mpe", (29.4, 29.8, "8.9")),
        Row("emllt_mpe", "hlda_mpe", (29.2, 29.8, "8.9")),
        Row("spam_mpe", "hlda_mpe", (29.2, 29.8, "8.9")),
        Row("compact_spam_mpe", "hlda_mpe", (28.5, 29.8, "8.9")),
        Row("hlda_mpe_map", "hlda_mpe", (22.3, 22.8, "8.12")),
    ),
    "Adaptation": (
        Row("hlda_mpe_mllr", "hlda_mpe"),
        Row("hlda_mpe_mllr_variances", "hlda_mpe_mllr"),
        Row("hlda_sat_mpe", "hlda_mpe_mllr", (21.9, 22.3, "8.16")),
        Row("spam_sat_mpe", "hlda_sat_mpe", (21.3, 21.9, "8.16")),
        Row("spam_sat_mpe_classes", "spam_sat_mpe"),
    ),
    "fMPE and pMPE": (
        Row("fmpe_mpe", "hlda_mpe", (29.4, 30.2, "9.1")),
        Row("pmpe_mpe", "hlda_mpe", (30.0, 30.2, "9.1")),
        Row("mpe_fmpe", "hlda_mpe", (29.4, 30.2, "9.2")),
        Row("mpe_pmpe", "hlda_mpe", (29.8, 30.2, "9.2")),
        Row("fmpe_pmpe_mpe", "fmpe_mpe", (34.7, 34.4, "9.6")),
        Row("fmpe_mpe_consensus", "fmpe_mpe", (33.9, 34.4, "9.6")),
        Row("fmpe_combined", "fmpe_mpe_consensus", (33.3, 33.9, "9.6")),
    ),
    "One Gaussian a state": (
        Row("single_mpe"),
        Row("single_fmpe_mpe", "single_mpe", (40.1, 44.4, "9.5")),
        Row("single_pmpe_mpe", "single_mpe", (41.3, 44.4, "9.5")),
        Row("single_fmpe_pmpe_mpe", "single_fmpe_mpe", (38.9, 40.1, "9.5")),
    ),
    "All together": (
        Row("fmpe_sat_spam_mpe", "spam_sat_mpe", (32.7, 33.2, "9.8")),
        Row("spam_sat_fmpe_mpe", "spam_sat_mpe", (32.7, 33.2, "9.8")),
        Row("schedule", "spam_sat_mpe"),
    ),
}
SYSTEMS = [row.system for rows in GROUPS.values() for row in rows]

# The lines of the picture.
FAMILIES = {
    "diagonal": ("hlda", "hlda_matched"),
    "STC": ("stc", "multi_stc"),
    "HLDA-PMM": ("hlda_pmm", "multi_hlda"),
    "EMLLT": ("emllt", "multi_emllt"),
    "SPAM": ("compact_spam", "spam_matched", "spam"),
    "diagonal, MPE": ("hlda_mpe",),
    "EMLLT, MPE": ("emllt_mpe",),
    "SPAM, MPE": ("compact_spam_mpe", "spam_mpe"),
}
