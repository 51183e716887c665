"""TextGrids and ELAN files, as other programs write and read them."""

import praatio.textgrid
import pympi
import soundfile

import jaxpmm


def write_tiers(path, tiers, seconds=None):
    if path.suffix == ".eaf":
        eaf = pympi.Elan.Eaf()
        eaf.remove_tier("default")
        for name, entries in tiers.items():
            eaf.add_tier(name)
            for start, end, text in entries:
                eaf.add_annotation(name, round(1000 * start), round(1000 * end), text)
        path.unlink(missing_ok=True)  # pympi would keep a copy.
        eaf.to_file(str(path))
    else:
        grid, length = praatio.textgrid.Textgrid(), seconds or soundfile.info(path.with_suffix(".wav")).duration
        for name, entries in tiers.items():
            grid.addTier(praatio.textgrid.IntervalTier(name, entries, 0, length))
        grid.save(str(path), "long_textgrid", True)


def read_tiers(path):
    if path.suffix == ".eaf":
        eaf = pympi.Elan.Eaf(str(path))
        found = {name: sorted(eaf.get_annotation_data_for_tier(name)) for name in eaf.get_tier_names()}
        return {name: [jaxpmm.Span(text, a / 1000, b / 1000) for a, b, text in own] for name, own in found.items()}
    grid = praatio.textgrid.openTextgrid(str(path), False)
    return {tier.name: [jaxpmm.Span(text, a, b) for a, b, text in tier.entries] for tier in grid.tiers}
