"""What the instrument's files and the laboratory's own CIF add to a data set.

A file of the instrument's that is damaged, or is another crystal's, costs only a note.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from .._support.arguments import PathName
from .._support.text.decoding import read_text
from .._support.text.listing import listed
from ..crystal.cell import Cell
from ..crystal.composition import is_dummy
from ..crystal.dataset import Dataset
from ..crystal.experiment import ZERO_CELSIUS, first_of_each
from ..crystal.laue import CENTRINGS
from ..errors import InputError
from .file_names import INSTRUMENT_SUFFIXES, REFLECTION_SUFFIXES, files_in, stem_of, suffix_of
from .formats.cif_details import COMPUTED, experiment_details
from .formats.cif_reader import header_of_block
from .formats.cif_syntax import looks_like_cif, read_blocks
from .formats.p4p import looks_like_p4p, read_p4p
from .header import Header, ReflectionFile, passed_over

MOST_BYTES = 20_000_000
"""The logs of the longest experiments have about one megabyte."""
_SAME_EDGE = 0.03
"""Of its length. The cell that SADABS deduces errs by up to 1 %."""
_SAME_WAVELENGTH = 0.005
_SAME_TEMPERATURE = 5.0
"""K."""


def is_instrument_file(path: Path) -> bool:
    return suffix_of(path) in INSTRUMENT_SUFFIXES


def find_instrument_files(named: Path) -> list[Path]:
    """Those beside a data set that belong to it by their names: at most one of each kind."""
    files = files_in(named.parent)
    if not (candidates := [*filter(is_instrument_file, files)]):
        return []
    stem = stem_of(named).lower()
    others = {stem_of(own).lower() for own in files if suffix_of(own) in REFLECTION_SUFFIXES} - {stem}
    # A twin's two files, such as twin4.hkl and twin5.hkl, are of one crystal.
    others = {own for own in others if not _continues(own, stem) and {own[-1:], stem[-1:]} != {"4", "5"}}
    found = []
    for suffix in INSTRUMENT_SUFFIXES:
        alike = [own for own in candidates if suffix_of(own) == suffix]
        names = {own: _names_of(own) for own in alike}
        shared = {
            own: max((len(name) for name in names[own] if _continues(stem, name)), default=0) for own in alike
        }
        if any(shared.values()):
            found.append(max(alike, key=shared.__getitem__))
        elif len(alike) == 1 and not others:  # the reflections were renamed
            found.append(alike[0])
    return found


def _continues(stem: str, start: str) -> bool:
    return stem == start or stem.startswith(f"{start}_")


def _names_of(path: Path) -> list[str]:
    """The stems of the data sets that it may describe."""
    names = [stem_of(path).lower()]
    if suffix_of(path) == ".abs":
        from .formats.bruker_logs import files_written

        with suppress(InputError):
            names += [name.removesuffix(".hkl") for name in files_written(_read_limited(path))]
    return names


class Instrument:
    """The instrument's files of one data set."""

    def __init__(self, named: Path):
        self._headers, self._notes = dict[Path, Header](), list[str]()
        for path in find_instrument_files(named):
            try:
                header = _read_file(path, stem_of(named))
            except InputError as error:
                self._notes.append(passed_over(error))
            else:
                self._headers[path] = header.tolerating(*header.faults)
        cells = {path: own.cell for path, own in self._headers.items() if own.cell is not None}
        votes = {path: sum(are_one_lattice(cells[path], own) for own in cells.values()) for path in cells}
        self.outvoted = {path for path, count in votes.items() if count < max(votes.values())}
        """Those whose cell most of the others contradict."""

    def completing(self, file: ReflectionFile, given_cell: Cell | None, is_folder: bool) -> Header:
        """The header of the reflections, with what only these files know."""
        header = replace(file.header, notes=(*file.header.notes, *self._notes))
        header, before = header.completed_by(_in_trailer(file.records.trailer)), set(header.sources)
        for path, own in self._headers.items():
            if path in before:
                continue
            if why := self._why_foreign(path, header, header.cell or given_cell):
                header = replace(header, notes=(*header.notes, f"{path.name} is not used, since {why}."))
            else:
                header = _completed(header, own, given_cell)
        if is_folder or set(header.sources) != before:
            names = ", ".join(own.name for own in dict.fromkeys(header.sources))
            header = replace(header, notes=(f"These files were used: {names}.", *header.notes))
        return header

    def _why_foreign(self, path: Path, known: Header, cell: Cell | None) -> str | None:
        own = self._headers[path]
        if own.cell and (path in self.outvoted if cell is None else not are_one_lattice(own.cell, cell)):
            return f"its cell {own.cell} is another crystal's"
        if (
            own.wavelength
            and known.wavelength
            and abs(own.wavelength / known.wavelength - 1) > _SAME_WAVELENGTH
        ):
            return f"its wavelength of {own.wavelength:g} Å is another experiment's"
        return None


def _completed(header: Header, own: Header, given_cell: Cell | None) -> Header:
    name, notes, cell = own.sources[0].name, list(own.notes), header.cell or given_cell
    if cell is None and own.cell is not None and suffix_of(own.sources[0]) != ".pcf":  # that has XPREP's axes
        notes += [f"The cell is from {name}, and is only a rough one."] * (own.cell_esd is None)
        header = header.without_fault("cell")
    else:
        if own.cell is None or cell is None or not own.cell.is_like(cell):
            own = replace(own, details=tuple(item for item in own.details if item.holds_on_any_axes))
        own = replace(own, cell=None, cell_esd=None, group=None)
    if header.temperature is not None and own.temperature is not None:
        kelvins = [celsius + ZERO_CELSIUS for celsius in (header.temperature, own.temperature)]
        differs = abs(kelvins[0] - kelvins[1]) > _SAME_TEMPERATURE
        notes = [
            f"The temperature of {kelvins[0]:.0f} K is used, though {name} has {kelvins[1]:.0f} K."
        ] * differs
    contents = header.contents
    has_dummy = contents and contents.whole_cell and cell and is_dummy(contents.counts, cell.volume)
    if has_dummy and contents and own.contents and set(own.contents.counts) == set(contents.counts):
        header = replace(header, contents=None, formula_units=None)
    return header.completed_by(replace(own, title=None, notes=tuple(notes)))


def are_one_lattice(one: Cell, other: Cell) -> bool:
    """Whether they can be one crystal's cell, on other axes and with any centring."""
    if one.is_like(other):
        return True
    centrings = [np.array([(0, 0, 0), *shifts]) for shifts in CENTRINGS.values()]
    for own, others in product(centrings, repeat=2):
        if abs(one.volume * len(others) / (other.volume * len(own)) - 1) < 2 * _SAME_EDGE:
            edges = [
                cell.length(cell.reduced_basis(shifts).T) for cell, shifts in ((one, own), (other, others))
            ]
            if np.abs(edges[0] / edges[1] - 1).max() < _SAME_EDGE:
                return True
    return False


def with_details(dataset: Dataset, path: PathName | None) -> Dataset:
    """With the items of the laboratory's CIF, if one is named."""
    if path is None:
        return dataset
    own, experiment = read_laboratorys_details(Path(path)), dataset.experiment
    experiment = replace(
        experiment,
        temperature=experiment.temperature if own.temperature is None else own.temperature,
        crystal_size=own.crystal_size or experiment.crystal_size,
        details=first_of_each(own.details + experiment.details),
    )
    sources = (*dataset.sources, *own.sources) if dataset.sources else ()
    return replace(dataset, experiment=experiment, sources=sources, notes=(*dataset.notes, *own.notes))


def read_laboratorys_details(path: Path) -> Header:
    """From all its blocks. Where two have one item, the later counts."""
    if not looks_like_cif(text := _read_limited(path)):
        raise InputError("this is no CIF", "Give lines such as _diffrn_source 'sealed tube'", path)
    blocks = read_blocks(text, path)[::-1]
    given = first_of_each(own for block in blocks for own in block.details(re.compile("_")))
    refused = [own for own in given if any(map(COMPUTED.match, own.keys))]
    notes = blocks[0].notes if blocks else ()
    if refused:
        tags = listed([own.tags[0] for own in refused])
        notes += (f"{path.name} cannot overrule what follows from the model and the data: {tags}.",)
    headers = [*map(header_of_block, blocks)]
    return Header(
        temperature=next((own.temperature for own in headers if own.temperature is not None), None),
        crystal_size=next((own.crystal_size for own in headers if own.crystal_size), None),
        details=tuple(replace(own, is_laboratorys=True) for own in given if own not in refused),
        sources=(path,),
        notes=notes,
    )


def _read_file(path: Path, stem: str) -> Header:
    from .formats.bruker_logs import read_absorption_log, read_integration_log

    text, suffix = _read_limited(path), suffix_of(path)
    if suffix == ".abs":
        return read_absorption_log(text, path, stem)
    if suffix == "._ls":
        return read_integration_log(text, path)
    if suffix == ".p4p" and looks_like_p4p(text):
        return read_p4p(text, path)
    if suffix != ".p4p" and looks_like_cif(text) and (blocks := read_blocks(text, path)):
        return header_of_block(max(blocks, key=lambda own: len(experiment_details(own))))
    raise InputError("no cell or symmetry can be read", "Mend the file, or move it away", path)


def _read_limited(path: Path) -> str:
    is_too_large = False
    with suppress(OSError, ValueError):  # reading it will say what is wrong
        is_too_large = path.stat().st_size > MOST_BYTES
    if is_too_large or len(text := read_text(path)) > MOST_BYTES:
        raise InputError(
            f"the file is larger than {MOST_BYTES:,} bytes", "Check that it is the right one", path
        )
    return text


def _in_trailer(trailer: str) -> Header:
    """SADABS ends its reflections with CIF items, and writes brackets for their semicolons."""
    with suppress(InputError):
        if "_exptl_" in trailer and looks_like_cif(trailer):
            block, *_ = read_blocks(re.sub(r"(?m)^\)", ";", trailer), Path())
            return Header(details=experiment_details(block))
    return Header()
