"""Validating a refined CIF, whoever made it, by the checks that give the grade."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ._support.arguments import PathName, checks_types
from ._support.parallel.tuning import one_blas_thread
from ._support.records import frozen_value
from .chemistry.charges.moieties import find_compound
from .chemistry.main_conformation import with_parts_inferred
from .crystal.composition import Composition
from .crystal.coverage import FULL_RESOLUTION
from .crystal.dataset import Dataset
from .crystal.group_names import name_group
from .crystal.scattering import Scattering
from .crystal.structure import Structure
from .errors import InputError, located
from .io.document.given_model import GivenModel, read_given_model
from .io.document.stated_items import (
    names_another_model,
    r1_in_embedded_model,
    read_stated,
    stated_hand,
    stated_sigmas,
)
from .io.file_names import find_beside, locate, stem_of
from .io.formats.cif_reader import has_reflections, header_of_block
from .io.header import Header, passed_over
from .io.interpretation import choose_scattering
from .modelling.checks.grade import CHECK, FINISHED, Alert, gravest_first, reasons_to_check
from .modelling.checks.model_alerts import figure_alerts, model_alerts
from .modelling.checks.stated import (
    WRITE_AGAIN,
    Figure,
    Stated,
    bulk_alerts,
    bulk_figures,
    fit_alerts,
    geometry_alerts,
)
from .modelling.finishing.refinement import Refinement
from .refine import examine_as_given

NOT_CHECKCIF = "This is not checkCIF. A journal will still want the report from checkcif.iucr.org."
_NO_DATA = (
    "There are no reflections in or beside this file, so the R factors, the map, the elements' scattering, "
    "the hand and any twin were not tested. Name them with --data."
)


@frozen_value
class Validation:
    """What check found.

    Attributes:
        name: That of the file, without its suffix.
        space_group: Its short symbol.
        alerts: The gravest first. Each has a kind, a level of "A", "B" or "C", its evidence as text, and a
            remedy.
        figures: Each has a name, the value that is stated, and the one that was found. Either may be None.
        has_data: Whether the model was tested against reflections.
        notes: Sentences on what could not be read or tested.
    """

    name: str
    space_group: str
    alerts: tuple[Alert, ...]
    figures: tuple[Figure, ...]
    has_data: bool
    notes: tuple[str, ...]

    @property
    def grade(self) -> str:
        """ "check" if there is an alert of level A or B, and otherwise "finished"."""
        return CHECK if reasons_to_check(self.alerts) else FINISHED


@checks_types
def check(path: PathName, data: Dataset | PathName | None = None, *, block: str | None = None) -> Validation:
    """Validate a refined CIF, offline. It is not the IUCr's checkCIF, and moves no atom.

    Args:
        path: The CIF. A .res will do, but states no figures.
        data: The reflections, as for refine. By default, those in the file or of its name beside it.
        block: The data block, for a CIF that has several.

    Raises:
        InputError: If the file holds no model, or the data that were named cannot be used.
    """
    given = read_given_model(path := locate(Path(path)), block)
    cif, text, structure = given.files.cif, given.files.cif_text, given.files.atoms
    assert structure is not None
    with located(path), one_blas_thread():
        stated = Stated({}, None, (), False, ()) if cif is None else read_stated(cif, text, structure)
        refinement, notes = _against_reflections(path, given, data, block)
        if refinement is None:
            header = _header_of(given)
            scattering = choose_scattering(header, [])
            alerts, figures = _without_reflections(given, stated, header, scattering)
        else:
            scattering, (alerts, figures) = (
                refinement.dataset.scattering,
                _with_reflections(refinement, given, stated),
            )
        alerts += [
            *bulk_alerts(stated, structure, scattering),
            *geometry_alerts(stated, structure),
            *stated.faults,
        ]
        figures[:0] = bulk_figures(stated, structure, scattering)
    if cif is not None and given.files.res is None and cif.first("_shelx_res_file"):
        words = "The atoms of the CIF are not those of the .res file within it."
        alerts.append(Alert("embedded model", words, "B", WRITE_AGAIN))
    group = str(name_group(structure.group, structure.cell))
    return Validation(
        stem_of(path), group, gravest_first(alerts), tuple(figures), refinement is not None, notes
    )


def _against_reflections(
    path: Path, given: GivenModel, data: Dataset | PathName | None, block: str | None
) -> tuple[Refinement | None, tuple[str, ...]]:
    if data is not None:
        return examine_as_given(path, data, block), ()
    if not has_reflections(given.files.cif_text) and not find_beside(
        path.parent, stem_of(path), (".hkl", ".fcf")
    ):
        return None, (_NO_DATA,)
    try:
        return examine_as_given(path, None, block), ()
    except InputError as error:
        return None, (passed_over(error), _NO_DATA.replace("There are no", "There are no usable"))


def _with_reflections(
    refinement: Refinement, given: GivenModel, stated: Stated
) -> tuple[list[Alert], list[Figure]]:
    found = {
        "R1": refinement.r1,
        "R1 of all": refinement.r1_all,
        "wR2": refinement.wr2,
        "S": refinement.goodness_of_fit,
        "reflections": refinement.reflections,
        "completeness": refinement.for_writing.coverage.completeness(FULL_RESOLUTION).laue,
        "Flack x": None if refinement.hand is None else refinement.hand.flack,
    }
    figures = [Figure(name, stated.numbers.get(name), value) for name, value in found.items()]
    lacks_mask = stated.has_mask and refinement.mask is None
    may_differ = lacks_mask or names_another_model(given.files.cif_text)
    # Only the cards say for certain how the reflections were weighted.
    compared = figures if given.files.res is not None else figures[:1]
    alerts = [*refinement.alerts, *fit_alerts(compared, "the atoms and the reflections give", may_differ)]
    if not refinement.verdict.solved:
        failed = next(own for own in refinement.verdict.checks if not own.passed)
        text = f"The model fails the checks of a solution. {failed.evidence}"
        alerts.insert(0, Alert("unconfirmed", text, "A", failed.advice))
    return alerts, figures


def _without_reflections(
    given: GivenModel, stated: Stated, header: Header, scattering: Scattering
) -> tuple[list[Alert], list[Figure]]:
    """The stated figures stand in for those that the reflections would give."""
    cif, structure = given.files.cif, with_parts_inferred(given.model.structure)
    has_mask = stated.has_mask or any(card.keyword == "ABIN" for card in given.cards)
    composition, sigmas = _composition(header, structure), stated_sigmas(cif, structure)
    hand = None if cif is None or structure.group.is_centrosymmetric else stated_hand(cif)
    in_model = Figure("R1", stated.numbers.get("R1"), None if cif is None else r1_in_embedded_model(cif))
    alerts = [
        *model_alerts(
            structure, find_compound(structure, has_mask), composition, scattering, sigmas, has_mask
        ),
        *figure_alerts(stated.numbers.get("R1"), stated.numbers.get("completeness"), hand),
        *fit_alerts([in_model], "the embedded .res has", False),
    ]
    return alerts, [replace(in_model, found=None)]


def _header_of(given: GivenModel) -> Header:
    if given.files.cif is not None:
        return header_of_block(given.files.cif)
    return Header() if given.files.res is None else given.files.res.atom_list.header


def _composition(header: Header, structure: Structure) -> Composition:
    return Composition(
        structure.contents() if header.contents is None else header.contents.counts, counts_known=False
    )
