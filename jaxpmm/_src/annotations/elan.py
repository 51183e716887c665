"""ELAN's annotation files. They are held as XML, so that all that we do not read is written back."""

import bisect
import collections
import datetime
import itertools
import math
import os
import pathlib
import urllib.parse
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from jaxpmm._src.annotations.tiers import Row, Tier, free_suffix
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import PathLike

_SCHEMA = {
    "{http://www.w3.org/2001/XMLSchema-instance}noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd"
}


class _Placed(NamedTuple):
    """An annotation's `row`, and the times of the `turn` that it belongs to."""

    row: Row
    turn: tuple[float, float]


def _text(annotation: Element) -> str:
    return annotation.findtext("ANNOTATION_VALUE") or ""


def _aligned(own: list[Element], times: dict[str, float], above: list[_Placed]) -> dict[str, _Placed]:
    """Annotations that have time slots. Those between two that have times share the time between them."""
    slots = [(x.attrib["TIME_SLOT_REF1"], x.attrib["TIME_SLOT_REF2"]) for x in own]
    exact, following = all(a in times and b in times for a, b in slots), dict(slots)
    for first in [a for a, b in slots if a in times and b not in times]:
        chain = [first, following[first]]
        while chain[-1] not in times and chain[-1] in following and len(chain) <= len(slots):
            chain.append(following[chain[-1]])
        if chain[-1] in times:
            step = (times[chain[-1]] - times[first]) / (len(chain) - 1)
            times.update({slot: times[first] + i * step for i, slot in enumerate(chain[:-1])})
    # Where a tier divides its parent into words, the parent's times are the ones to trust.
    inherits = above and not (exact and sum(len(_text(x).split()) for x in own) > 1.5 * len(own))
    found, starts = {}, [parent.row[0] for parent in above]
    for annotation, (a, b) in zip(own, slots):
        if a in times and b in times:
            turn = above[max(bisect.bisect_right(starts, times[a]) - 1, 0)].turn if inherits else (times[a], times[b])
            found[annotation.attrib["ANNOTATION_ID"]] = _Placed((times[a], times[b], _text(annotation)), turn)
    return found


def _referring(own: list[Element], above: Mapping[str, _Placed]) -> dict[str, _Placed]:
    """Annotations that refer to a parent. Those of one parent share its time, each after its `PREVIOUS_ANNOTATION`."""
    children, found = collections.defaultdict(list), {}
    previous = {x.attrib["ANNOTATION_ID"]: x.get("PREVIOUS_ANNOTATION") for x in own}

    def place(annotation: Element) -> int:
        name, count = annotation.get("PREVIOUS_ANNOTATION"), 0
        while name in previous and count < len(previous):
            name, count = previous[name], count + 1
        return count

    for annotation in own:
        children[annotation.attrib["ANNOTATION_REF"]].append(annotation)
    for parent in children.keys() & above.keys():
        (start, end, _), turn = above[parent]
        step = (end - start) / len(children[parent])
        for i, annotation in enumerate(sorted(children[parent], key=place)):
            row = start + i * step, start + (i + 1) * step, _text(annotation)
            found[annotation.attrib["ANNOTATION_ID"]] = _Placed(row, turn)
    return found


def _tiers(root: Element, path: PathLike, problems: Problems) -> list[Tier]:
    slots = root.findall("TIME_ORDER/TIME_SLOT[@TIME_VALUE]")
    times = {slot.attrib["TIME_SLOT_ID"]: int(slot.attrib["TIME_VALUE"]) / 1000 for slot in slots}
    elements = {tier.attrib["TIER_ID"]: tier for tier in root.findall("TIER")}
    placed, tiers = dict[str, dict[str, _Placed]](), dict[str, Tier]()

    def read(name: str) -> Tier:
        if name not in tiers:
            element, parent = elements[name], elements[name].get("PARENT_REF")
            top, above = (read(parent).root, placed[parent]) if parent else (name, {})
            placed[name] = _referring(element.findall("*/REF_ANNOTATION"), above)
            placed[name] |= _aligned(element.findall("*/ALIGNABLE_ANNOTATION"), times, sorted(above.values()))
            if untimed := len(element.findall("ANNOTATION")) - len(placed[name]):
                problems.warn(f"{untimed} annotation(s) of {name!r} have no times, and so are not aligned", path)
            said = sorted((x for x in placed[name].values() if x.row[2].strip()), key=lambda x: x.row[:2])
            turns = [
                (turn[0], turn[1], "\n".join(x.row[2] for x in own))
                for turn, own in itertools.groupby(said, lambda x: x.turn)
            ]
            tiers[name] = Tier(name, [x.row for x in said], turns, top)
        return tiers[name]

    return [read(name) for name in elements]


class Document(NamedTuple):
    """A file's `tiers`, and its XML."""

    tiers: list[Tier]
    root: Element

    def origin(self, recording: str) -> float:
        """The second of the recording at which ELAN's time starts. Of several media, the likest in name is meant."""
        path = pathlib.PurePath(recording)

        def likeness(media: Element) -> tuple[bool, ...]:
            own = pathlib.PureWindowsPath(urllib.parse.unquote(media.get("MEDIA_URL", "")))  # It takes either slash.
            return own.name == path.name, own.stem == path.stem, media.get("MIME_TYPE", "").startswith("audio")

        media = max(self.root.findall("HEADER/MEDIA_DESCRIPTOR"), key=likeness, default=Element("none"))
        return int(media.get("TIME_ORIGIN", 0)) / 1000

    def extended(self, new: Mapping[str, Sequence[Row]]) -> bytes:
        """Adds tiers, and gives the file. Our ids are not of the form that ELAN counts, so its header may stay."""
        root, order = self.root, self.root.find("TIME_ORDER")
        assert order is not None
        taken = {value for element in root.iter() for key, value in element.items() if key.endswith("_ID")}
        kind = "alignment" + free_suffix(["alignment"], taken)
        ids = (name for number in itertools.count(1) if (name := f"aligned{number}") not in taken)

        def slot(milliseconds: int) -> str:
            SubElement(order, "TIME_SLOT", TIME_SLOT_ID=(name := next(ids)), TIME_VALUE=str(milliseconds))
            return name

        def insert(element: Element, *after: str) -> None:
            root.insert(1 + max(i for i, own in enumerate(root) if own.tag in (*after, "TIME_ORDER")), element)

        own = len(order)
        for name, rows in new.items():
            insert(tier := Element("TIER", LINGUISTIC_TYPE_REF=kind, TIER_ID=name), "TIER")
            last = 0
            for start, end, text in rows:
                first = max(round(1000 * start), last)
                last = max(round(1000 * end), first + 1)
                slots = {"ANNOTATION_ID": next(ids), "TIME_SLOT_REF1": slot(first), "TIME_SLOT_REF2": slot(last)}
                annotation = SubElement(SubElement(tier, "ANNOTATION"), "ALIGNABLE_ANNOTATION", slots)
                SubElement(annotation, "ANNOTATION_VALUE").text = text
        insert(Element("LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"), "TIER", "LINGUISTIC_TYPE")
        # Slots go in order of time. The user's keep their order, and one with no time stays after the one before it.
        values = [float(element.get("TIME_VALUE", -math.inf)) for element in order]
        places = [*itertools.accumulate(values[:own], max), *values[own:]]
        order[:] = [order[i] for i in sorted(range(len(order)), key=places.__getitem__)]
        ElementTree.indent(root, "    ")
        return ElementTree.tostring(root, "UTF-8", xml_declaration=True) + b"\n"


def read(path: PathLike, problems: Problems) -> Document:
    try:
        root = ElementTree.parse(
            path, ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
        ).getroot()
        if root.tag != "ANNOTATION_DOCUMENT" or root.find("TIME_ORDER") is None:
            raise ValueError("it has no <ANNOTATION_DOCUMENT> with a <TIME_ORDER>")
        (document := Document(_tiers(root, path, problems), root)).origin("")
    except ElementTree.ParseError as error:
        raise InputError(f"not an ELAN file, or one that is cut short: {error}", path, error.position[0]) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    except (LookupError, ValueError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"not an ELAN file, or a damaged one: {cause}", path) from None
    return document


def new(recording: str | None, folder: pathlib.Path) -> Document:
    """An empty document, to be kept in `folder`. It links the recording by a relative path alone."""
    date = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
    root = Element("ANNOTATION_DOCUMENT", {"AUTHOR": "", "DATE": date, "FORMAT": "3.0", "VERSION": "3.0", **_SCHEMA})
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    SubElement(root, "TIME_ORDER")
    if recording:
        path, here = pathlib.Path(os.path.abspath(recording)), pathlib.Path(os.path.abspath(folder))
        near = path.parts[:2] == here.parts[:2]  # Otherwise the way there would spell out the whole path.
        way = pathlib.PurePath(os.path.relpath(path, here) if near else path.name).as_posix()
        way = os.fsencode(way).decode(errors="replace")  # As UTF-8, whatever the locale.
        kind = "audio/x-wav" if path.suffix.lower() == ".wav" else "audio/*"
        links = {
            "MEDIA_URL": f"file:///{way.rpartition('/')[2]}",
            "RELATIVE_MEDIA_URL": way if way.startswith("../") else f"./{way}",
        }
        SubElement(header, "MEDIA_DESCRIPTOR", links, MIME_TYPE=kind)
    return Document([], root)
