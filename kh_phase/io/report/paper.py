"""The table of crystal data and the paragraph on the experiment, as a paper has them.

Both are made from the items of the CIF, so the three cannot disagree.
"""

from __future__ import annotations

import html
import re
from contextlib import suppress
from typing import Any

import minijinja

from ...crystal.dataset import Dataset
from ...search.candidate import Candidate
from ..document.cif_items import unquoted
from ..formats.cif_figures import treatment_in_words
from ..formats.cif_markup import from_markup
from ..formats.cif_writer import cell_pairs, cif_pairs
from .facts import MAP_UNITS

_CORE_CATEGORIES = (
    "_cell",
    "_chemical",
    "_computing",
    "_diffrn",
    "_exptl",
    "_refine",
    "_reflns",
    "_space_group",
)
# A name in braces is the end of a tag.
_ROWS = (
    ("Chemical formula", "{formula}"),
    ("Moieties", "{moiety}"),
    ("<i>M</i><sub>r</sub>", "{formula_weight}"),
    ("Crystal system, space group", "{crystal_system}, {group}"),
    ("Temperature (K)", "{ambient_temperature}"),
    ("<i>a</i>, <i>b</i>, <i>c</i> (Å)", "{length_a}, {length_b}, {length_c}"),
    ("α, β, γ (°)", "{angle_alpha}, {angle_beta}, {angle_gamma}"),
    ("<i>V</i> (Å<sup>3</sup>)", "{cell_volume}"),
    ("<i>Z</i>", "{units_z}"),
    ("<i>D</i><sub>x</sub> (g cm<sup>−3</sup>)", "{density_diffrn}"),
    ("<i>F</i>(000)", "{f_000}"),
    ("Radiation", "{radiation_type}"),
    ("Wavelength (Å)", "{radiation_wavelength}"),
    ("μ (mm<sup>−1</sup>)", "{coefficient_mu}"),
    ("Crystal", "{crystal_colour} {crystal_description}"),
    ("Crystal size (mm)", "{size_max} × {size_mid} × {size_min}"),
    ("Diffractometer", "{device_type}"),
    ("Absorption correction", "{correction_type}"),
    ("<i>T</i><sub>min</sub>, <i>T</i><sub>max</sub>", "{correction_t_min}, {correction_t_max}"),
    ("θ range (°)", "{reflns_theta_min} to {reflns_theta_max}"),
    ("Ranges of <i>h</i>, <i>k</i>, <i>l</i>", "{h_min} to {h_max}, {k_min} to {k_max}, {l_min} to {l_max}"),
    (
        "Measured, independent and observed [<i>I</i> &gt; 2σ(<i>I</i>)] reflections",
        "{diffrn_reflns_number}, {number_total}, {number_gt}",
    ),
    ("<i>R</i><sub>int</sub>", "{r_equivalents}"),
    ("Completeness", "{fraction_theta_full} to θ = {reflns_theta_full}°"),
    ("Data, restraints, parameters", "{number_reflns}, {number_restraints}, {number_parameters}"),
    (
        "<i>R</i><sub>1</sub>, <i>wR</i><sub>2</sub> [<i>I</i> &gt; 2σ(<i>I</i>)]",
        "{ls_r_factor_gt}, {wr_factor_gt}",
    ),
    ("<i>R</i><sub>1</sub>, <i>wR</i><sub>2</sub> (all data)", "{ls_r_factor_all}, {wr_factor_ref}"),
    ("<i>S</i>", "{fit_ref}"),
    ("Δρ<sub>max</sub>, Δρ<sub>min</sub> ({map_unit})", "{density_max}, {density_min}"),
)
_OPTIONAL_ROWS = (("Flack parameter", "{structure_flack}"), ("Extinction coefficient", "{extinction_coef}"))
# Each sentence is made of those of its parts whose items are known.
_SENTENCES = (
    (
        "A {crystal_colour} {crystal_description} of {formula} was measured"
        "|A crystal of {formula} was measured",
        " at {ambient_temperature} K",
        " with {radiation_type} radiation (λ = {radiation_wavelength} Å)| at λ = {radiation_wavelength} Å",
        " on the {device_type} diffractometer",
    ),
    ("The data were reduced with {data_reduction}",),
    ("The absorption correction was {correction}", " ({process_details})"),
    (
        "The structure was solved and refined with {structure_solution}"
        "|The structure was refined with {structure_refinement}",
        ", by {matrix} least squares on <i>F</i><sup>2</sup>",
    ),
)


class _Items(dict[str, str]):
    """As HTML, by the end of their tags. One that is not known raises a KeyError."""

    def __missing__(self, end: str) -> str:
        found = next((text for tag, text in self.items() if tag.endswith(f"_{end}")), None)
        if found is None:
            raise KeyError(end)
        return found

    def filled(self, template: str) -> str | None:
        """The first of its alternatives whose items are all known."""
        for own in template.split("|"):
            with suppress(KeyError):
                return own.format_map(self)
        return None


def paper_parts(candidate: Candidate, dataset: Dataset, start: str | None) -> dict[str, Any]:
    """start is that of the search, if there was one."""
    refinement, items = candidate.refinement, _items_of(candidate, dataset, start)
    assert refinement is not None
    rows = [(items.filled(name), items.filled(value) or "?") for name, value in _ROWS]
    rows += [(name, text) for name, value in _OPTIONAL_ROWS if (text := items.filled(value))]
    sentences = [
        "".join(filter(None, map(items.filled, parts))) + "."
        for parts in _SENTENCES
        if items.filled(parts[0])
    ]
    atoms = refinement.structure.without_hydrogen()
    count = int(atoms.is_anisotropic.sum())
    which = "All atoms" if count == len(atoms) else f"{count} of the {len(atoms)} atoms"
    which += " other than hydrogen" * (len(atoms) < len(refinement.structure))
    sentences.append(f"{which} were refined anisotropically.")
    sentences += map(html.escape, treatment_in_words(refinement))
    sentences += filter(None, [items.filled("The Flack parameter is {structure_flack}.")])
    return {
        "rows": [[minijinja.Markup(text) for text in row] for row in rows],
        "paragraph": minijinja.Markup(" ".join(sentences)),
    }


def _items_of(candidate: Candidate, dataset: Dataset, start: str | None) -> _Items:
    pairs, items = cif_pairs(candidate, dataset, "", start), _Items()
    pairs |= cell_pairs(candidate, dataset)
    for tag, value in pairs.items():
        first_line = unquoted(str(value)).partition("\n")[0]
        text = " ".join((first_line if tag.endswith("_details") else unquoted(str(value))).split())
        if text not in "?." and tag.startswith(_CORE_CATEGORIES):
            items[tag.lower()] = re.sub(r"^-(?=\d)", "−", html.escape(from_markup(text)))
    items["formula"] = _formula(items["formula_sum"])
    if moiety := items.filled("{formula_moiety}"):
        items["moiety"] = "·".join(map(_formula, moiety.split(", ")))
    if (correction := items.filled("{correction_type}")) not in (None, "none"):
        items["correction"] = f"of the {correction} type"
    symbol = candidate.name.full_symbol.partition(":")[0] if candidate.name.tabulated else None
    items["group"] = (
        _group(symbol, items.get("_space_group_crystal_system"))
        if symbol
        else html.escape(candidate.space_group)
    )
    items["matrix"] = "full-matrix" if items["ls_matrix_type"] == "full" else "block-diagonal"
    items["map_unit"] = MAP_UNITS[dataset.scattering.radiation]
    return items


def _formula(text: str) -> str:
    """From one such as "2(Cl O4 -)"."""
    text = re.sub(r"(?<=[A-Za-z])([\d.]+)", r"<sub>\1</sub>", text)
    text = re.sub(r" ([\d.]*)([+-])", lambda own: f"<sup>{own[1]}{own[2].replace('-', '−')}</sup>", text)
    return text.replace(" ", "")


def _group(symbol: str, system: str | None) -> str:
    """From one such as "P 1 21/c 1"."""
    parts = [own for own in symbol.split() if own != "1" or system != "monoclinic"]
    parts = [re.sub(r"([A-Za-z])", r"<i>\1</i>", own) for own in parts]
    parts = [re.sub(r"^(\d)(\d)", r"\1<sub>\2</sub>", own) for own in parts]
    return re.sub(r"-(\d)", "\\1\N{COMBINING OVERLINE}", "".join(parts))
