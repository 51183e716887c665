"""Precision families, their updates, and what is needed to write a new one. See docs/families.md."""

from jaxpmm._src.discriminative.ebw import ebw_stats, map_stats
from jaxpmm._src.discriminative.smoothing import needs_pseudo
from jaxpmm._src.gaussians.family import Cluster, Family
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision.block_diagonal import BlockDiagonal
from jaxpmm._src.precision.clusters import within_covariance
from jaxpmm._src.precision.conjugate import Superposition, conjugate_gradient, line_search
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.emllt import EMLLT
from jaxpmm._src.precision.factored_stc import FactoredSTC
from jaxpmm._src.precision.full import Full
from jaxpmm._src.precision.hlda import hlda, lda
from jaxpmm._src.precision.hlda_pmm import HLDAPMM
from jaxpmm._src.precision.hybrid_emllt import HybridEMLLT
from jaxpmm._src.precision.registry import family_from_spec, family_names, family_spec, register_family
from jaxpmm._src.precision.spam import SPAM
from jaxpmm._src.precision.statistics import (
    auxiliary,
    covariances,
    moments,
    smooth_toward_diagonal,
    smooth_toward_state,
    variance_floor,
)
from jaxpmm._src.precision.stc import STC
from jaxpmm._src.precision.update import Info, initialise, num_parameters, update

__all__ = [
    "EMLLT",
    "HLDAPMM",
    "SPAM",
    "STC",
    "BlockDiagonal",
    "Cluster",
    "Diagonal",
    "FactoredSTC",
    "Family",
    "Full",
    "Gaussians",
    "HybridEMLLT",
    "Info",
    "Mixtures",
    "Stats",
    "Superposition",
    "auxiliary",
    "conjugate_gradient",
    "covariances",
    "ebw_stats",
    "family_from_spec",
    "family_names",
    "family_spec",
    "hlda",
    "initialise",
    "lda",
    "line_search",
    "map_stats",
    "moments",
    "needs_pseudo",
    "num_parameters",
    "register_family",
    "smooth_toward_diagonal",
    "smooth_toward_state",
    "update",
    "variance_floor",
    "within_covariance",
]
