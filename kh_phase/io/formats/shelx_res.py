"""Writing a model as a SHELX .res file."""

from __future__ import annotations

import textwrap
from dataclasses import replace

import gemmi
import numpy as np

from ..._support.text.decoding import single_line
from ...chemistry.expected_distances import ExpectedDistances
from ...crystal.composition import HYDROGENS, covalent_radius, hill_order
from ...crystal.dataset import Dataset, Hklf
from ...crystal.operators import format_operator
from ...crystal.scattering import USUAL_WAVELENGTHS, Scattering
from ...crystal.structure import Structure
from ...crystal.symmetry import SpaceGroup
from ...crystal.twin_laws import Twinning
from ...modelling.building.usual_geometry import usual_restraints
from ...modelling.finishing.refinement import Refinement
from ...refinement.amplitudes import SOLVENT_U
from ...refinement.model import Model, Restraint
from ...refinement.weights import Weights
from .shelx_cards import REMARK_WIDTH, format_card, plain_numbers
from .shelx_experiment import experiment_cards
from .shelx_ins import LATTICES
from .shelx_model_cards import atom_cards, special_card, tie_cards

_PARAMETERS_PER_ATOM, _MOST_FULL_MATRIX_PARAMETERS = 4, 3000
"""SHELXL's default limit for L.S. Larger models need conjugate gradients."""
_LONGEST_REMARK = 2000
_NEARLY_ZERO = 1e-5
"""cctbx takes a weight a of 0 for its default, 0.1."""


def format_res(
    structure: Structure,
    dataset: Dataset,
    hklf: Hklf,
    title: str,
    remarks: list[str],
    scale: float = 1.0,
    twin_fractions: tuple[float, ...] = (),
    twinning: Twinning | None = None,
    restraints: ExpectedDistances | None = None,
    solvent: float = 0.0,
    known_restraints: tuple[Restraint, ...] | None = None,
) -> str:
    """For a model that is still to be refined."""
    usual = () if restraints is None else tuple(usual_restraints(structure, restraints))
    model = Model(structure, known_restraints or usual)
    contents = _cell_contents(structure, dataset)
    lines = _opening(structure, dataset, dataset.scattering, contents, title, remarks, is_refined=False)
    lines += _experiment_lines(experiment_cards(dataset.experiment))
    is_small = _PARAMETERS_PER_ATOM * len(structure) < _MOST_FULL_MATRIX_PARAMETERS
    is_twin = len(twin_fractions) > 1 or hklf.code == 5
    lines += ["L.S. 10" if is_small else "CGLS 10", "BOND", "LIST 4" if is_twin else "LIST 6"]
    lines += ["FMAP 2", "PLAN 20", "WGHT 0.1"]
    if solvent:
        lines += format_card("SWAT", *plain_numbers(round(solvent, 3), SOLVENT_U))
    lines += tie_cards(model) + _twin_cards(twinning, twin_fractions, hklf)
    lines += atom_cards(model, hill_order(contents), scale)
    return "\n".join([*lines, *hklf_card(hklf), "END", ""])


def format_refined_res(refinement: Refinement, hklf: Hklf, title: str, remarks: list[str]) -> str:
    """With all that another program needs to carry on from the same minimum."""
    model, structure = refinement.model, refinement.structure
    dataset = replace(refinement.dataset, formula_units=refinement.formula_units)
    contents, weights = structure.contents(), weights_card(refinement.weights)
    lines = _opening(structure, dataset, refinement.scattering, contents, title, remarks, is_refined=True)
    lines += _experiment_lines(data_cards(refinement))
    lines += ["L.S. 10", "ACTA", "BOND $H", "LIST 4"] if refinement.is_full_matrix else ["CGLS 10", "LIST 4"]
    lines += ["FMAP 2", "PLAN 20", *["ABIN"] * (refinement.mask is not None)]
    lines += [*tie_cards(model), *special_card(model), *weights]
    lines += [] if refinement.extinction is None else [f"EXTI {refinement.extinction:.6f}"]
    is_twin = refinement.twinning is not None or hklf.code == 5
    lines += _twin_cards(refinement.twinning, refinement.fractions if is_twin else (), hklf)
    lines += atom_cards(model, hill_order(contents), refinement.scale)
    return "\n".join([*lines, *hklf_card(hklf), "", "END", "", *weights, "", *peak_cards(refinement), ""])


def data_cards(refinement: Refinement) -> list[tuple[str, tuple[float, ...]]]:
    """Those on the experiment and on which reflections count, each a keyword with its numbers."""
    cards = [
        card for card in experiment_cards(refinement.dataset.experiment) if card[0] not in ("EXTI", "ANSC")
    ]
    if refinement.resolution is None:
        return cards
    limits = next((sorted(numbers) for word, numbers in cards[::-1] if word == "SHEL" and numbers), [999])
    finest = max([refinement.resolution, *limits[:-1]])
    return [*(card for card in cards if card[0] != "SHEL"), ("SHEL", (limits[-1], finest))]


def weights_card(weights: Weights) -> list[str]:
    return format_card("WGHT", *plain_numbers(weights.a or _NEARLY_ZERO, weights.b))


def peak_cards(refinement: Refinement) -> list[str]:
    return [
        "Q{:<4} 1 {:9.4f} {:9.4f} {:9.4f}  11.00000  0.05 {:8.2f}".format(number, *peak.site, peak.height)
        for number, peak in enumerate(refinement.peaks, 1)
    ]


def remark_cards(remarks: list[str]) -> list[str]:
    return [f"REM {line}" for remark in remarks for line in _inert_lines(remark)]


def result_remarks(refinement: Refinement) -> list[tuple[str, str]]:
    """The remarks in which SHELXL gives its figures: the pattern that each begins with, and its
    line for these."""
    own, highest = refinement, max((peak.height for peak in refinement.peaks), default=0)
    restrained = own.for_writing.restrained_goodness
    return [
        (
            r"R1 = .* for .* data",
            f"REM R1 = {own.r1:7.4f} for {own.observed:7d} Fo > 4sig(Fo)  "
            f"and {own.r1_all:7.4f} for all {own.reflections:7d} data",
        ),
        (
            r"wR2 = .*GooF",
            f"REM wR2 = {own.wr2:.4f}, GooF = S = {own.goodness_of_fit:.3f}, "
            f"Restrained GooF = {restrained:.3f} for all data",
        ),
        (
            r"\d+ parameters refined",
            f"REM {own.parameters:6d} parameters refined using {own.restraints:6d} restraints",
        ),
        (
            r"Highest difference peak",
            f"REM Highest difference peak {highest:6.3f},  deepest hole {own.deepest_hole:6.3f},  "
            f"1-sigma level {own.map_rms:6.3f}",
        ),
    ]


def twin_card(twinning: Twinning) -> list[str]:
    return format_card(
        "TWIN", twinning.card, str(len(twinning.fractions) * (-1 if twinning.has_inverses else 1))
    )


def _opening(
    structure: Structure,
    dataset: Dataset,
    scattering: Scattering,
    contents: dict[str, float],
    title: str,
    remarks: list[str],
    is_refined: bool,
) -> list[str]:
    elements = hill_order(contents)
    if dataset.scattering.wavelength is None:
        remarks = [*remarks, "The wavelength is a guess: correct it on the CELL card"]
    if is_refined and scattering.radiation == "xray":  # other programs' tables differ a little
        known = filter(scattering.knows_dispersion, elements)
        used = {name: scattering.dispersion(name) for name in known if name not in HYDROGENS}
        scattering = replace(scattering, given_dispersion={**used, **scattering.given_dispersion})
    errors = (dataset.formula_units or structure.group.order, *(dataset.cell_esd or (0.0,) * 6))
    return opening_cards(structure, scattering, contents, title, remarks, errors)


def opening_cards(
    structure: Structure,
    scattering: Scattering,
    contents: dict[str, float],
    title: str,
    remarks: list[str],
    errors: tuple[float, ...],
) -> list[str]:
    """From TITL to UNIT. errors are the numbers of ZERR."""
    elements, wavelength = (
        hill_order(contents),
        scattering.wavelength or USUAL_WAVELENGTHS[scattering.radiation],
    )
    lines = [f"TITL {(_inert_lines(title) or [''])[0]}"]
    lines += remark_cards(remarks)
    lines += format_card("CELL", *plain_numbers(wavelength, *structure.cell.parameters))
    lines += format_card("ZERR", *plain_numbers(*errors))
    lines += symmetry_cards(structure.group) + _scattering_cards(elements, scattering)
    return lines + format_card("UNIT", *plain_numbers(*(round(contents[name], 2) for name in elements)))


def _experiment_lines(cards: list[tuple[str, tuple[float, ...]]]) -> list[str]:
    return [line for word, numbers in cards for line in format_card(word, *plain_numbers(*numbers))]


def _twin_cards(twinning: Twinning | None, fractions: tuple[float, ...], hklf: Hklf) -> list[str]:
    lines = [] if twinning is None else twin_card(twinning)
    if len(fractions) > 1:
        lines += format_card("BASF", *(f"{fraction:.5f}" for fraction in fractions[1:]))
    elif hklf.batch_scales:
        lines += format_card("BASF", *plain_numbers(*hklf.batch_scales))
    return lines


def hklf_card(hklf: Hklf) -> list[str]:
    is_plain = hklf.scale == 1 and (hklf.matrix == np.eye(3)).all()
    return format_card(
        "HKLF",
        str(hklf.code),
        *(() if is_plain else plain_numbers(hklf.scale, *hklf.matrix.ravel().round(6))),
    )


def _inert_lines(text: str) -> list[str]:
    """Broken between words. Some readers take a final "=" for a continuation even in TITL and REM."""
    lines = textwrap.wrap(single_line(text, _LONGEST_REMARK), REMARK_WIDTH, break_on_hyphens=False)
    return [line.rstrip("= ") for line in lines]


def _cell_contents(structure: Structure, dataset: Dataset) -> dict[str, float]:
    """The user's formula where it is trusted, and the model's counts for any other element."""
    given, found = dataset.composition, structure.contents()
    if given.counts_known:
        return found | {name: count for name, count in given.counts.items() if count > 0 or name not in found}
    named = dict(given.counts) if given.elements_known else {}
    hydrogen = {"H": round(found["C"])} if "C" in found and not set(HYDROGENS) & set(named) else {}
    return hydrogen | {name: max(round(count), 1) for name, count in named.items()} | found


def symmetry_cards(group: SpaceGroup) -> list[str]:
    lattice = next(
        (
            number
            for number, shifts in LATTICES.items()
            if len(shifts) + 1 == len(group.centring)
            and group.is_lattice_vector(np.reshape(shifts, (-1, 3))).all()
        ),
        None,
    )
    # A centring that LATT cannot name is spelt out in the operators.
    operators = group.operators()[1 : None if lattice is None else len(group)]
    centred = group.has_centre_at_origin
    kept = [operator for operator in operators if not centred or np.linalg.det(operator[0]) > 0]
    cards = [f"SYMM {format_operator(*operator).upper()}" for operator in kept]
    return [f"LATT {(lattice or 1) * (1 if centred else -1)}", *cards]


def _scattering_cards(elements: list[str], scattering: Scattering) -> list[str]:
    if scattering.radiation == "neutron" and not scattering.custom:
        return ["NEUT", *format_card("SFAC", *elements)]
    if scattering.radiation == "xray" and not scattering.custom:
        return format_card("SFAC", *elements) + dispersion_cards(elements, scattering)
    cards = []
    for name in elements:
        extras = (*scattering.dispersion(name), 0, covalent_radius(name), gemmi.Element(name).weight)
        numbers = scattering.custom.get(name) or tuple(
            np.round((*scattering.four_gaussians(name), *extras), 4)
        )
        cards += format_card("SFAC", name, *plain_numbers(*numbers))
    given = [name for name in elements if name in scattering.given_dispersion]
    return cards + (dispersion_cards(given, scattering) if scattering.radiation == "xray" else [])


def dispersion_cards(elements: list[str], scattering: Scattering) -> list[str]:
    """The user's own, and ours where SHELXL has none: it knows only the laboratory sources."""
    wavelength = scattering.wavelength
    is_unusual = wavelength and min(abs(wavelength - usual) for usual in (0.5609, 0.7107, 1.5418)) > 0.01
    ours = {
        name: scattering.dispersion(name)
        for name in elements
        if is_unusual and scattering.knows_dispersion(name)
    }
    numbers = {**ours, **scattering.given_dispersion}
    return [f"DISP {name} {' '.join(plain_numbers(*numbers[name]))}" for name in elements if name in numbers]
