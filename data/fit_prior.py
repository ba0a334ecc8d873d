"""Fit the tables of the chemical prior to published models.

    python data/fit_prior.py MODELS.cif.gz

The file has one CIF block for each model. The tables in the package come from 2,450 entries of the
Crystallography Open Database, which is in the public domain.
"""

import gzip
import json
import re
from collections import Counter, defaultdict
from pathlib import Path

import click
import gemmi
import numpy as np
from scipy.ndimage import convolve1d

from kh_phase.chemistry.bond_lengths import LONGEST_LIGHT_BOND
from kh_phase.chemistry.bonds import WHOLE, find_bonds, find_neighbours
from kh_phase.chemistry.hydrogen_sites import unit
from kh_phase.chemistry.prior.direct_contacts import REACH
from kh_phase.chemistry.prior.environment import MOST_BONDS, VALENCE_EDGES, Environment, contact_radius
from kh_phase.chemistry.prior.tables import (
    BENDS,
    CONTACT_CLASSES,
    GAPS,
    HYDROGEN_CLASSES,
    HYDROGEN_GAPS,
    LENGTHS,
    TABLES_PATH,
    U_RATIOS,
    AtomType,
    nearest_bin,
)
from kh_phase.crystal.composition import HEAVIEST_ELEMENT, is_metal
from kh_phase.crystal.neighbours import find_contacts
from kh_phase.errors import InputError
from kh_phase.io.formats.cif_reader import read_cif_structure

NON_METALS = [
    element.name for element in map(gemmi.Element, range(2, HEAVIEST_ELEMENT + 1)) if not element.is_metal
]
KNOWN_TYPES = [
    *(("B", 0, 4), ("B", 1, 3), ("B", 2, 2), ("B", 3, 1), ("B", 4, 1), ("B", 5, 1), ("C", 4, 1), ("C", 5, 1)),
    *(("N", 0, 4), ("N", 0, 3), ("N", 1, 1), ("O", 0, 1), ("O", 0, 2), ("O", 0, 3), ("S", 1, 1)),
]
"""They exist, though a sample of this size may lack them."""
AMMONIUM, AMMONIUM_SHARE = AtomType("N", 0, 4), 0.015
"""The sample has hardly any inorganic salts. So this ion is given the share of N that water has of O."""
FEWEST_OF_A_TYPE = 8
"""A rarer type with hydrogen is more likely a slip in a published model."""
TYPE_PSEUDOCOUNT = 0.3
BORROWED_ATOMS = 5.0
"""Each bin of valence borrows so many atoms' worth from its element's other bins, the nearest first."""
FLAT_SUM = 352.0
"""Degrees. A nitrogen atom whose three angles add up to more is trigonal."""
POLAR_BOND = 0.88
"""Å. Hydrogen on N and O is moved to this distance, as X-rays would show it."""
DECOYS = 20
OPEN_COSINE = -0.2
"""A decoy makes a wider angle than this with every bond of its parent."""
MOST_COST = 7.0
"""Of one contact. Disorder explains any clash about once in a thousand times."""


def read_models(path):
    text = gzip.decompress(path.read_bytes()).decode("utf-8")
    for block in re.split(r"(?m)^(?=data_)", text):
        try:
            yield read_cif_structure(block, path)
        except InputError:
            continue


class Entry:
    """One published model, with the type of each non-metal."""

    def __init__(self, structure):
        self.whole, self.atoms = structure, structure.without_hydrogen()
        self.environment = environment = Environment(self.atoms)
        palette, elements = np.unique(self.atoms.elements, return_inverse=True)
        given = palette.tolist(), elements[:, None]
        self.is_bond = environment.are_bonds(*given)[:, 0]
        self.bonds, self.bends = (own[:, 0] for own in environment.bonds_and_bends(*given))
        self.valences = environment.summed(environment.valences(*given))[:, 0]
        bonds, arms, hydrogens = find_bonds(structure), defaultdict(list), Counter()
        for first, second, offset in zip(bonds.first, bonds.second, bonds.offset, strict=True):
            arms[first].append(offset @ structure.cell.axes)
            hydrogens[first] += structure.is_hydrogen[second] * structure.occupancy[second]
        self.rows, self.types = np.flatnonzero(~structure.is_hydrogen), []
        for row, name, count in zip(self.rows, self.atoms.elements, self.bonds.tolist(), strict=True):
            carried = round(hydrogens[row])
            is_trigonal = name == "N" and carried > 0 and is_flat(arms[row])
            self.types.append(None if is_metal(name) else AtomType(name, count, carried, is_trigonal))

    @property
    def is_complete(self):
        """Whether it has its hydrogen, even on water."""
        is_bare = [own in (AtomType("O", 0), AtomType("C", 1)) for own in self.types]
        return not np.any(is_bare & (self.valences < VALENCE_EDGES[2]))


def is_flat(arms):
    if len(arms) != 3:
        return False
    arms = arms / np.linalg.norm(arms, axis=1, keepdims=True)
    return bool(
        np.degrees(np.arccos(np.sum(arms * np.roll(arms, 1, axis=0), axis=1).clip(-1, 1))).sum() > FLAT_SUM
    )


def choose_types(entries):
    seen = Counter(own for entry in entries for own in entry.types if own)
    types = {own for own, count in seen.items() if count >= FEWEST_OF_A_TYPE}
    types |= {AtomType(name, bonds) for name in NON_METALS for bonds in range(MOST_BONDS + 1)}
    return sorted(types | {AtomType(*own) for own in KNOWN_TYPES})


def sparse(counts):
    """The first bin that has a count, and the counts from there to the last."""
    used = np.flatnonzero(counts)
    return [int(used[0]), counts[used[0] : used[-1] + 1].astype(int).tolist()] if len(used) else [0, []]


def rounded(values):
    return (np.round(values, 2) + 0.0).tolist()


def fit_types_and_bonds(entries, types):
    numbers = {own: number for number, own in enumerate(types)}
    counts, bends = np.zeros((len(types), len(VALENCE_EDGES) + 1)), np.zeros((len(types), len(BENDS)))
    lengths = defaultdict(lambda: np.zeros(len(LENGTHS)))
    for entry in entries:
        kind, near = np.array([numbers.get(own, -1) for own in entry.types]), entry.environment.near
        rows = np.flatnonzero(kind >= 0)
        np.add.at(counts, (kind[rows], np.digitize(entry.valences[rows], VALENCE_EDGES)), 1)
        rows = rows[~np.isnan(entry.bends[rows])]
        np.add.at(bends, (kind[rows], nearest_bin(entry.bends[rows], BENDS)), 1)
        is_used = entry.is_bond & (kind[near.first] >= 0) & (kind[near.second] >= 0)
        near, places = near.select(is_used), nearest_bin(entry.environment.bond_lengths[is_used], LENGTHS)
        for one, other, place in zip(kind[near.first], kind[near.second], places, strict=True):
            lengths[int(one), int(other)][place] += 1
    ends = np.zeros(len(types))
    for (one, _), own in lengths.items():
        ends[one] += own.sum()
    elements = np.array([own.element for own in types])
    counts[numbers[AMMONIUM], 0] = AMMONIUM_SHARE * counts[elements == "N", 0].sum()
    costs = type_costs(counts, elements)
    described = [
        {"type": own, "costs": rounded(cost), "bond_ends": int(end), "bends": sparse(bend)}
        for own, cost, end, bend in zip(types, costs, ends, bends, strict=True)
    ]
    scalars = {
        "bond_scale": mean_density(lengths.items(), lambda pair: ends.sum() / ends[list(pair)].prod()),
        "bend_scale": mean_density(enumerate(bends), lambda row: 1 / bends[row].sum()),
        "type_entropy": float(np.sum(counts * costs) / counts.sum()),
    }
    bonds = [[*pair, sparse(own)] for pair, own in sorted(lengths.items()) if pair[0] <= pair[1]]
    return described, bonds, scalars


def type_costs(counts, elements):
    """-log P(type | element, bin of valence)."""
    costs, bins = np.zeros(counts.shape), np.arange(counts.shape[1])
    for name in set(elements):
        own = counts[elements == name]
        shares = own / (own.sum(axis=0) + BORROWED_ATOMS)
        borrowed = shares @ 0.2 ** np.abs(bins[:, None] - bins)
        own = own + BORROWED_ATOMS * borrowed / (borrowed.sum(axis=0) + 1e-9) + TYPE_PSEUDOCOUNT
        costs[elements == name] = -np.log(own / own.sum(axis=0))
    return costs


def mean_density(histograms, factor_of):
    """The geometric mean, over all the counts, of the count in their own bin times their row's factor."""
    total = weight = 0.0
    for key, counts in histograms:
        if (used := counts[counts > 0]).size:
            total, weight = total + used @ np.log(used * factor_of(key)), weight + used.sum()
    return float(np.exp(total / weight))


def gas_counts(radii, densities):
    """(radii, gaps): how many neighbours a random gas of each density would put into each bin."""
    distances = radii[:, None] + GAPS
    return 4 * np.pi * distances**2 * (GAPS[1] - GAPS[0]) * (distances < REACH) * densities[:, None]


def potential(counts, expected):
    """-log of the counts over those expected. It only rises inwards from its least value.

    Where few are expected, all the classes together stand in.
    """
    counts, expected = (convolve1d(own, [0.25, 0.5, 0.25], mode="nearest") for own in (counts, expected))
    axes = tuple(range(counts.ndim - 1))
    pooled = counts.sum(axis=axes) / (expected.sum(axis=axes) + 1)
    costs = -np.log((counts + pooled + 1e-6) / (expected + 1))
    for row in costs.reshape(-1, costs.shape[-1]):
        least = row.argmin()
        row[least::-1] = np.maximum.accumulate(row[least::-1])
    return costs


def fit_contacts(entries):
    counts = np.zeros((2, len(CONTACT_CLASSES), len(CONTACT_CLASSES), len(GAPS)))
    expected = np.zeros(counts.shape[1:])
    for entry in entries:
        atoms, near = entry.atoms, entry.environment.near
        classes = np.array([own.contact_class if own else -1 for own in entry.types])
        radii = np.array([*map(contact_radius, atoms.elements)])
        is_used = ~entry.is_bond & (classes[near.first] >= 0) & (classes[near.second] >= 0)
        near, is_outward = near.select(is_used), entry.environment.is_outward[is_used]
        place = nearest_bin(near.distance - radii[near.first] - radii[near.second], GAPS)
        np.add.at(counts, (is_outward.astype(int), classes[near.first], classes[near.second], place), 1)
        kinds, members, amounts, densities = census(atoms, classes, radii)
        for kind, radius, amount in zip(kinds, members, amounts, strict=True):
            np.add.at(expected[kind], kinds, amount * gas_counts(radius + members, densities))
    return np.array([potential(own, expected) for own in counts])


def census(atoms, classes, radii):
    """The distinct pairs of a class and a radius, with their atoms in the list and per Å³."""
    rows = np.flatnonzero(classes >= 0)
    pairs, which = np.unique(np.column_stack([classes, radii])[rows], axis=0, return_inverse=True)
    which = which.ravel()  # numpy 2.0.0 gives a column
    densities = np.bincount(which, atoms.site_fraction[rows]) * atoms.group.order / atoms.cell.volume
    return pairs[:, 0].astype(int), pairs[:, 1], np.bincount(which), densities


def fit_hydrogen_contacts(entries):
    """The neighbours of hydrogen on N and O, against those of decoys: open sites on any N or O.

    Also how many more neighbours a true site has, which is the cost of a site that has none.
    """
    counts, sites, random = (
        np.zeros((2, len(HYDROGEN_CLASSES), len(HYDROGEN_GAPS))),
        np.zeros(2),
        np.random.default_rng(0),
    )
    for entry in entries:
        whole = entry.whole
        classes = np.full(len(whole), HYDROGEN_CLASSES.index("H"))
        classes[entry.rows] = [
            own.contact_class if own else HYDROGEN_CLASSES.index("metal") for own in entry.types
        ]
        radii, near = np.array([*map(contact_radius, whole.elements)]), find_neighbours(whole, 4.0)
        for parent in entry.rows[[bool(own and own.element in ("N", "O")) for own in entry.types]]:
            own = near.select(near.first == parent)
            vectors, is_hydrogen = own.offset @ whole.cell.axes, whole.is_hydrogen[own.second]
            is_bonded = own.distance < np.where(is_hydrogen, 1.2, LONGEST_LIGHT_BOND)
            arms, decoys = unit(vectors[is_bonded & ~is_hydrogen]), unit(random.normal(size=(DECOYS, 3)))
            decoys = decoys[np.all(decoys @ arms.T < OPEN_COSINE, axis=1)]
            others = own.second[~is_bonded]
            for kind, directions in enumerate((unit(vectors[is_bonded & is_hydrogen]), decoys)):
                gaps = (
                    np.linalg.norm(vectors[~is_bonded] - POLAR_BOND * directions[:, None], axis=2)
                    - radii[others]
                )
                site, other = np.nonzero(gaps < HYDROGEN_GAPS[-1])
                np.add.at(
                    counts[kind], (classes[others[other]], nearest_bin(gaps[site, other], HYDROGEN_GAPS)), 1
                )
                sites[kind] += len(directions)
    true, expected = counts[0], counts[1] * sites[0] / sites[1]
    return potential(true, expected), float((true - expected).sum() / sites[0])


def fit_displacements(models):
    ratios = [np.log(own.u_iso / np.median(own.u_iso)) for own in models if own.u_iso.min() > 0]
    counts = np.bincount(nearest_bin(np.concatenate(ratios).clip(0), U_RATIOS), minlength=len(U_RATIOS))
    return np.maximum.accumulate(np.log(counts[1] / (counts + 1)).clip(0))


def partial_share(models):
    """Of the N and O atoms that are bonded to no other, such as water, those that are partly there."""
    lone = [own.occupancy[is_lone(own)] for own in models]
    return float(np.mean(np.concatenate(lone) < WHOLE))


def is_lone(atoms):
    near = find_contacts(atoms.cell, atoms.group, atoms.sites, atoms.sites, LONGEST_LIGHT_BOND + 0.3)
    counts = np.bincount(near.first[near.distance > 0.1], minlength=len(atoms))
    return (counts == 0) & np.isin(atoms.elements, ("N", "O"))


def fit(path):
    models = [own for own in read_models(path) if len(own.without_hydrogen())]
    ordered = [Entry(own) for own in models if own.occupancy.min() > 0.999]
    entries = [own for own in ordered if own.is_complete]
    types, bonds, scalars = fit_types_and_bonds(entries, choose_types(entries))
    hydrogen_costs, of_a_site = fit_hydrogen_contacts(entries)
    frames = [own.without_hydrogen() for own in models]
    scalars |= {"hydrogen_site": of_a_site, "partial_lone_atom": -np.log(partial_share(frames))}
    return {
        "source": f"{len(entries)} ordered models of {len(models)} in the Crystallography Open Database",
        "scalars": {name: float(f"{value:.4g}") for name, value in scalars.items()},
        "u_costs": rounded(fit_displacements(frames)),
        "hydrogen_costs": rounded(np.minimum(hydrogen_costs, MOST_COST)),
        "contact_costs": rounded(np.minimum(fit_contacts(entries), 2 * MOST_COST)),
        "types": types,
        "bonds": bonds,
    }


@click.command(help=__doc__)
@click.argument("models", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), default=TABLES_PATH)
def main(models, out):
    lines = [
        f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'))}" for key, value in fit(models).items()
    ]
    out.write_text("{" + ",\n".join(lines) + "}\n", "utf-8")


if __name__ == "__main__":
    main()
