"""Which steps may follow which. A step keeps every part that it does not replace, so it must leave them valid."""

from typing import Any, NamedTuple

from jaxpmm._src.errors import InputError
from jaxpmm._src.recogniser import refinements
from jaxpmm._src.recogniser.refinements import Adaptation
from jaxpmm._src.recogniser.system import Adaptive, System
from jaxpmm._src.varying.trajectory import Trajectory

Methods = frozenset[str]


class _Method(NamedTuple):
    title: str
    rests_on: str  # The things that no later step may change.
    excludes: str = ""  # The methods that cannot stand with it.


_METHODS = {
    "sat": _Method("SAT's transforms", "projection speakers"),
    "fmpe": _Method("fMPE", "projection"),
    "pmpe": _Method("pMPE", "projection family transforms"),
    "above_sat": _Method("fMPE or pMPE above SAT", "tree transforms"),
    "weights": _Method("varying weights", "frames components"),
    "mllr": _Method("MLLR", "tree"),
    "cmllr": _Method("test-time transforms other than of the means", "tree", "pmpe weights"),
    "classes": _Method("SAT with regression classes", "frames Gaussians adaptation"),
    "mixed_bases": _Method("bases that Gaussians share", "frames", "pmpe weights mllr"),
    "genders": _Method("the genders' models", "frames Gaussians", "pmpe"),
    "splines": _Method("splines", "frames Gaussians", "sat fmpe pmpe weights mllr genders cascade"),
    "cascade": _Method("the cascade", "frames tree"),
    "subspace": _Method("the subspace model", "frames tree"),
}
# What a step teaches the mixtures themselves. To undo it is allowed, but is never what a chain's name means.
_LESSONS = {
    "family": _Method("its precision family or size", "family"),
    "discriminative": _Method("its discriminative training", "estimates"),
}
_NEW_GAUSSIANS = "family components Gaussians estimates"


def _effects(kind: str, options: Any) -> tuple[str, str]:
    """What a step changes, and the methods that it adds."""
    match kind:
        case "projection" | "retrain":
            return f"projection frames {'tree ' * (kind == 'projection')}{_NEW_GAUSSIANS}", ""
        case "tree":
            return f"tree {_NEW_GAUSSIANS}", ""
        case "single":
            return _NEW_GAUSSIANS, "family"
        case "family":
            mixed = options.bases > 1 and options.cluster_by != "states"
            return _NEW_GAUSSIANS, "family" * (options.family["name"] != "diagonal") + " mixed_bases" * mixed
        case "mix_up":
            return "components Gaussians estimates", ""
        case "perturb":
            return "speakers", ""
        case "discriminative":
            return "Gaussians", "discriminative"
        case "sat":
            anew = f"tree {_NEW_GAUSSIANS}" if options.rebuild else "Gaussians" + " estimates" * (not options.keep)
            return f"frames transforms {anew}", "sat"
        case "trajectory":
            estimates = " estimates" * (options.interleaved and not options.keep)
            return f"frames Gaussians{estimates}", "fmpe " * options.shift + "pmpe" * options.scale
        case "adaptation":
            return "adaptation", "mllr" + " cmllr" * (options.transform.order != ["mllr"])
        case "class_sat":
            return "Gaussians adaptation" + " estimates" * (not options.keep), "classes mllr cmllr"
        case "gender":
            return "", "genders"
    return "", kind * (kind in _METHODS)


def after(methods: Methods, name: str, kind: str, options: Any, chain: bool = False) -> Methods:
    """The methods that a system has after the step `name`, or an InputError that says why it cannot follow.

    In a `chain` that is composed from its name, a step may not undo what an earlier one taught.
    """
    changed, added = (set(words.split()) for words in _effects(kind, options))
    for method in sorted(methods):
        title, rests_on, _ = (_METHODS | _LESSONS)[method]
        if not changed.isdisjoint(rests_on.split()):
            if chain or method in _METHODS:
                raise InputError(
                    f"the step {name} would undo or invalidate {title}, which the parent has: put it earlier"
                )
            methods -= {method}
    further = kind in ("lattice_free", "untranscribed") or (kind == "adaptation" and options.cascade.epochs)
    if further and "cascade" not in methods:
        raise InputError(f'the step {name} trains a cascade further: put one of kind "cascade" before it')
    methods = methods - ({"cmllr"} if kind == "adaptation" else set()) | added
    methods |= {"above_sat"} if kind == "trajectory" and "sat" in methods else set()
    for method in sorted(methods & _METHODS.keys()):
        for other in sorted(methods.intersection(_METHODS[method].excludes.split())):
            raise InputError(f"the step {name} would join {_METHODS[method].title} with {_METHODS[other].title}")
    return methods


def methods_of(system: System) -> Methods:
    found = {refinements.KINDS[type(part)] for part in system.acoustics.refinements}
    found |= {"mixed_bases"} if system.mixtures.mixed_bases else set()
    for transform in system.transforms:
        if isinstance(transform, Adaptive):
            found.add("sat")
        if isinstance(transform, Trajectory):
            found |= {{"shift": "fmpe", "scale": "pmpe"}[name] for name in transform.projections}
            found |= {"above_sat"} if "sat" in found else set()
    adaptation = system.part(Adaptation)
    found |= {"classes"} if adaptation and adaptation.trained else set()
    return frozenset(found | ({"cmllr"} if adaptation and adaptation.options.order != ["mllr"] else set()))
