"""The stored format of models and of the files in a work folder.

The names here, and the fields of these records, are in users' files. To change either, raise the
version and extend `migration`; `tests/recogniser/stored` holds a model of each version.
"""

from jaxpmm._src import storage
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.adaptation.regression import RegressionTree
from jaxpmm._src.adaptation.stack import AdaptOptions
from jaxpmm._src.adaptation.transforms import SpeakerTransforms
from jaxpmm._src.cascade.cascade import Cascade, Layer
from jaxpmm._src.cascade.cascade_ascent import Ascent
from jaxpmm._src.cascade.centroid_layer import CentroidLayer
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.discriminative.lattice_free import Bigram
from jaxpmm._src.encoders.encoder import Encoder
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.features.normalise import Normaliser
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.graphs.fst import Transducer
from jaxpmm._src.graphs.graph import Edges, Graph
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.hmm.tree import Tree
from jaxpmm._src.hmm.tying import ContextStats
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.precision import registry
from jaxpmm._src.recogniser import migration, refinements, system
from jaxpmm._src.recogniser.combination import Combination
from jaxpmm._src.recogniser.front import FrontEnd, FrontOptions, Voice
from jaxpmm._src.recogniser.priors import Prior, Priors
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.recogniser.speaker import PassOptions, Speaker
from jaxpmm._src.recogniser.vtln import Warper
from jaxpmm._src.records.types import NGram
from jaxpmm._src.scoring.calibration import Calibration
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.subspace.model import Tied
from jaxpmm._src.subspace.passes import Subspace
from jaxpmm._src.varying.centroids import Centroids
from jaxpmm._src.varying.trajectory import Trajectory, TrajectoryOptions
from jaxpmm._src.varying.weights import VaryingWeights

FORMAT = storage.Format(
    version=2,
    records={
        "acoustics": system.Acoustics,
        "adapt_options": AdaptOptions,
        "adaptation": refinements.Adaptation,
        "adaptive": system.Adaptive,
        "alignment": Alignment,
        "ascent": Ascent,
        "bigram": Bigram,
        "calibration": Calibration,
        "cascade": Cascade,
        "cascade_layer": CentroidLayer,
        "centroids": Centroids,
        "combination": Combination,
        "context_stats": ContextStats,
        "dictionary": Dictionary,
        "edges": Edges,
        "encoder": Encoder,
        "feature_options": FeatureOptions,
        "front_end": FrontEnd,
        "front_options": FrontOptions,
        "gated_layer": Layer,
        "gaussians": Gaussians,
        "gendered": refinements.Gendered,
        "genders": refinements.Genders,
        "graph": Graph,
        "lattice": Lattice,
        "mixtures": Mixtures,
        "ngram": NGram,
        "normaliser": Normaliser,
        "pairs": Pairs,
        "pass_options": PassOptions,
        "prior": Prior,
        "priors": Priors,
        "projection": Projection,
        "regression_tree": RegressionTree,
        "search": system.Search,
        "search_options": SearchOptions,
        "speaker": Speaker,
        "speaker_transforms": SpeakerTransforms,
        "splines": Splines,
        "stream": CascadeScorer,
        "subspace": Subspace,
        "system": system.System,
        "tied": Tied,
        "trajectory": Trajectory,
        "trajectory_options": TrajectoryOptions,
        "transducer": Transducer,
        "transform_options": TransformOptions,
        "tree": Tree,
        "varying_weights": VaryingWeights,
        "voice": Voice,
        "warper": Warper,
    },
    others={"family": (Family, registry.family_spec, registry.family_from_spec)},
    migrations={1: migration.FROM_1},
)
