"""From what the files hold to a checked data set: intensities, radiation and cell contents."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._support.arrays import Array, median
from .._support.text.listing import listed
from ..crystal.cell import Cell
from ..crystal.composition import Composition, estimate_composition, fill_cell, format_formula, is_dummy
from ..crystal.dataset import Dataset, Hklf, Records
from ..crystal.experiment import Experiment
from ..crystal.integer_algebra import is_integral
from ..crystal.merging import laue_keys
from ..crystal.normalisation import expected_intensity
from ..crystal.observations import Observations
from ..crystal.scattering import LONGEST_ELECTRON_WAVELENGTH, Scattering
from ..crystal.symmetry import P1, SpaceGroup
from ..crystal.twins import measurement_numbers
from ..errors import MAX_INDEX, MAX_OBSERVATIONS, MIN_REFLECTIONS, InputError
from .formats.shelx_experiment import omitted_by_cards
from .header import Header, ReflectionFile
from .tables.number_rows import first_slipped, most_strays

VALUE_KINDS = ("intensity", "amplitude", "normalised")
FINEST_SPACING = 0.15
"""Å: no experiment reaches further, so such an index is a slip."""
_AMPLITUDE_SPREAD, _SHELX_AMPLITUDE_SPREAD = 0.66, 0.5
"""<|x/<x> - 1|> is over 0.73 for intensities, under 0.61 for amplitudes, which SHELX files seldom hold."""
_TYPICAL_U = 0.03
_MOST_DOMAINS = 48


def interpret(name: str, file: ReflectionFile, values: str | None) -> Dataset:
    header = file.header
    if header.cell is None:
        raise InputError(
            "no cell is given", f"Put {name}.ins beside it, or use --cell 'a b c alpha beta gamma'"
        )
    cell, notes = header.cell, list(header.notes)
    if header.group is not None and not header.group.fits(cell):
        raise InputError(
            f"the cell {cell} contradicts the symmetry",
            "Correct one of them, or use --cell or --space-group",
            *(header.group_place or (None, None)),
        )
    if not MIN_REFLECTIONS <= len(file.records.hkl) <= MAX_OBSERVATIONS:
        raise InputError(
            f"{len(file.records.hkl):,} reflections: too few or too many",
            f"Give between {MIN_REFLECTIONS} and {MAX_OBSERVATIONS:,}; a line 0 0 0 ends a SHELX file",
        )
    scattering = choose_scattering(header, notes)
    composition = _choose_composition(header, cell, notes)
    _check_scattering(scattering, composition, notes)
    records = _settle_values(file, values, cell, composition, scattering, notes)
    records = _with_batch_scales(records, header.batch_scales, notes)
    experiment = Experiment(header.temperature, header.crystal_size, header.cards or (), header.details)
    omit = partial(
        omitted_by_cards, experiment, cell=cell, group=header.group or P1, wavelength=header.wavelength
    )
    observations, rejected = _make_observations(records, cell, omit, header.wavelength, notes)
    notes += [
        f"Left out: {count} observations {why}." for why, count in rejected.items() if count and "card" in why
    ]
    if observations.component is not None:
        notes.append(f"Twinned data (HKLF 5) with {np.abs(observations.component).max()} domains.")
    _check_usable(observations, header.group or P1, rejected)
    return Dataset(
        name=name,
        cell=cell,
        space_group=header.group,
        composition=composition,
        scattering=scattering,
        observations=observations,
        records=records,
        title=header.title or "",
        cell_esd=header.cell_esd,
        formula_units=_formula_units(header, composition),
        sources=tuple(dict.fromkeys(header.sources)),
        rejected={reason: count for reason, count in {**file.rejected, **rejected}.items() if count},
        notes=tuple(dict.fromkeys(notes)),
        twin_hint=header.twin,
        experiment=experiment,
        free_flags=header.free_flags,
    )


def choose_scattering(header: Header, notes: list[str]) -> Scattering:
    radiation = header.radiation
    if radiation is None and header.wavelength and header.wavelength < LONGEST_ELECTRON_WAVELENGTH:
        radiation = "electron"
        notes.append(f"A wavelength of {header.wavelength:g} Å means electrons.")
    custom = header.custom_factors or {}
    if radiation is None and custom and not any(any(numbers[0:8:2]) for numbers in custom.values()):
        radiation = "neutron"
        notes.append("Constant scattering factors mean neutrons.")
    if header.wavelength is None and radiation is None:
        notes.append("No wavelength is given: X-rays are assumed (--wavelength, --radiation).")
    return Scattering(radiation or "xray", header.wavelength, custom, header.dispersion or {})


def _choose_composition(header: Header, cell: Cell, notes: list[str]) -> Composition:
    contents = header.contents
    if contents is None:
        notes.append("No formula is given: elements are judged from the density alone (--formula).")
        return estimate_composition([], cell.volume)
    if not contents.whole_cell:
        return fill_cell(contents.counts, cell.volume, header.group.order if header.group else 2)
    if not is_dummy(contents.counts, cell.volume):
        return Composition(contents.counts)
    composition = estimate_composition(list(contents.counts), cell.volume)
    rounded = {element: max(1, round(count)) for element, count in composition.counts.items()}
    notes.append(f"UNIT is zero or a dummy: {format_formula(rounded)} per cell is estimated from the volume.")
    return composition


def _formula_units(header: Header, composition: Composition) -> float | None:
    if header.contents is None or not composition.counts_known:
        return None
    if header.contents.whole_cell:
        return header.formula_units
    return round(composition.atom_count / Composition(header.contents.counts).atom_count, 3)


def _check_scattering(scattering: Scattering, composition: Composition, notes: list[str]) -> None:
    for element in composition.counts:
        if scattering.radiation == "neutron" and not scattering.power(element):
            raise InputError(
                f"no neutron scattering length is tabulated for {element}",
                "Give that of your isotope as c on a long SFAC card",
            )
        if (
            scattering.radiation == "xray"
            and scattering.wavelength
            and not scattering.knows_dispersion(element)
        ):
            notes.append(f"f' and f'' of {element} are not tabulated, so they are left out. Add a DISP card.")


def _settle_values(
    file: ReflectionFile,
    kind: str | None,
    cell: Cell,
    composition: Composition,
    scattering: Scattering,
    notes: list[str],
) -> Records:
    """The records with an HKLF code that says what they hold, and with sigmas."""
    records, card = file.records, file.header.hklf
    hklf = card or Hklf(5 if records.batch is not None and _is_twin_batch(records) else 4)
    hkl = (
        records.hkl @ hklf.matrix.T if card is not None and (card.matrix != np.eye(3)).any() else records.hkl
    )
    kind = kind or file.values
    if kind is None and card is not None:
        kind = "amplitude" if card.code == 3 else "intensity"
    if kind is None:
        limit = _AMPLITUDE_SPREAD if records.text is None else _SHELX_AMPLITUDE_SPREAD
        kind = _guess_kind(hkl, records.value, cell, limit)
        notes.append(f"Nothing says what the values are; their statistics say {kind} (--values).")
    value, sigma = records.value, records.sigma
    if not file.has_sigma or not sigma.any():
        sigma = 0.02 * np.abs(value) + 0.01 * median(np.abs(value)) + 1e-4 * np.abs(value).mean()
        records = replace(records, sigma=sigma, text=None)
        notes.append("There are no sigmas: 2 % of each value and 1 % of the median stand in.")
    if kind == "normalised":
        s2 = cell.inverse_d_squared(hkl)
        power = scattering.sum_of_squares(composition.counts, s2)
        falloff = np.sqrt(power * (file.header.group or P1).epsilon(hkl)) * np.exp(
            -2 * np.pi**2 * _TYPICAL_U * s2
        )
        records = replace(records, value=value * falloff, sigma=sigma * falloff, text=None)
        notes.append(
            f"E values were turned into amplitudes with U = {_TYPICAL_U} Å², so refined U mean little."
        )
    code = 3 if kind != "intensity" else hklf.code if hklf.code in (2, 5) else 4
    return replace(records, hklf=replace(hklf, code=code))


def _is_twin_batch(records: Records) -> bool:
    """Negative batches also flag free reflections; in a twin they repeat the next line's measurement."""
    assert records.batch is not None
    leading = np.flatnonzero(records.batch[:-1] < 0)
    return bool(len(leading) and (records.value[leading] == records.value[leading + 1]).mean() > 0.95)


def _guess_kind(hkl: Array, value: Array, cell: Cell, limit: float) -> str:
    if (value < 0).any() or not value.any():
        return "intensity"
    step = 1 + len(value) // 20_000
    hkl, value = hkl[::step], value[::step]
    s2 = cell.inverse_d_squared(hkl)
    low, high = (float(np.mean(half**2)) for half in np.array_split(value[np.argsort(s2)], 2))
    if 0.6 < low < 1.6 and 0.6 < high < 1.6:
        return "normalised"
    # Weak outer data are mostly noise, which narrows the spread of intensities too.
    inner = s2 <= np.sort(s2)[min(len(s2) - 1, max(300, len(s2) // 3))]
    ratio = value[inner] / expected_intensity(hkl[inner], value[inner], cell, P1)
    return "amplitude" if np.abs(ratio - 1).mean() < limit else "intensity"


def _with_batch_scales(records: Records, scales: tuple[float, ...] | None, notes: list[str]) -> Records:
    if not scales or records.hklf.code == 5:
        return records
    batches = 1 if records.batch is None else int(np.abs(records.batch).max())
    if batches < 2:
        notes.append("BASF is ignored: there is no TWIN card, and the reflections are all of one batch.")
        return records
    unscaled = f" Those above {len(scales) + 1} have none, and stay as they are." * (
        batches > len(scales) + 1
    )
    notes.append(f"BASF without TWIN gives the scales of the batches, which are applied.{unscaled}")
    return replace(records, hklf=replace(records.hklf, batch_scales=scales))


def _make_observations(
    records: Records,
    cell: Cell,
    omit: Callable[[Array], dict[str, Array]],
    wavelength: float | None,
    notes: list[str],
) -> tuple[Observations, dict[str, int]]:
    hklf, hkl = records.hklf, records.hkl
    tests = {}
    if (hklf.matrix != np.eye(3)).any():
        moved = hkl @ hklf.matrix.T
        tests["fractional index after the HKLF matrix"] = ~is_integral(moved, 0.1).all(axis=1)
        hkl = np.rint(moved).astype(np.int32)
        if first_slipped(hkl.T) is not None:
            raise InputError(f"the HKLF matrix takes an index beyond ±{MAX_INDEX}", "Correct the HKLF card")
    s2 = cell.inverse_d_squared(hkl)
    tests["index 0 0 0"] = s2 == 0
    tests[f"d below {FINEST_SPACING} Å"] = s2 > FINEST_SPACING**-2
    is_stray = np.maximum.reduce(np.abs(hkl.T)) > MAX_INDEX
    is_impossible = is_stray | (s2 > (2 / max(wavelength or 0, 2 * FINEST_SPACING)) ** 2)
    if (
        0 < is_impossible.sum() <= most_strays(len(hkl))
    ):  # more would speak against the cell or the wavelength
        is_stray = is_impossible
        named = [" ".join(map(str, index)) for index in records.hkl[is_stray].tolist()]
        notes.append(f"Left out, since no experiment could reach these indices: {listed(named)}.")
    tests["an impossible index"] = is_stray
    tests["negative sigma"] = records.sigma < 0
    tests |= omit(hkl)
    scale = hklf.scale / records.batch_factors()
    value, sigma = records.value * scale, records.sigma * scale
    if (sigma == 0).any() and (sigma > 0).any():
        sigma = np.where(sigma == 0, sigma[sigma > 0].min(), sigma)  # rounded away in the file
    if hklf.code == 3:
        value, sigma = value * np.abs(value), np.maximum(2 * np.abs(value), sigma) * sigma
    component = _twin_components(records) if hklf.code == 5 else None
    dropped, rejected = np.zeros(len(hkl), dtype=bool), {}
    for reason, failed in tests.items():
        if component is not None:
            measurement = measurement_numbers(component)
            failed = np.bincount(measurement, failed)[measurement] > 0
        rejected[reason] = int((failed & ~dropped).sum())
        dropped |= failed
    batch = None if records.batch is None or not hklf.batch_scales else np.maximum(np.abs(records.batch), 1)
    observations = Observations(hkl, value, np.maximum(sigma, 1e-30), component, batch)
    return observations.select(~dropped) if dropped.any() else observations, rejected


def _twin_components(records: Records) -> Array:
    batch = records.batch
    if batch is None or not batch.all() or np.abs(batch).max() > _MOST_DOMAINS:
        raise InputError("HKLF 5 needs a domain number on every line", "Use HKLF 4, or give the twin's file")
    if batch[-1] < 0:
        raise InputError("the last twin measurement is cut short", "Copy the file again")
    return batch


def _check_usable(observations: Observations, group: SpaceGroup, rejected: dict[str, int]) -> None:
    hkl = observations.hkl
    enough = any(
        len(set(laue_keys(part, group.proper_rotations).tolist())) >= MIN_REFLECTIONS
        for part in (hkl[:500], hkl)
    )
    if not enough:
        reasons = "".join(f"; {count} rejected for {reason}" for reason, count in rejected.items() if count)
        raise InputError(f"too few unique reflections{reasons}", f"Give at least {MIN_REFLECTIONS}")
    if not (observations.intensity > 0).any():
        raise InputError("no intensity is above zero", "Check that the fourth column holds the measurements")
