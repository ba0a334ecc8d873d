"""How often a move that wins by odds of 100 to 1 is right, by the published model."""

import math
import re
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np
from finished_scores import hydrogen_counts, partners
from markdown_tables import print_heading, print_row

import kh_phase
from kh_phase.crystal.neighbours import find_contacts
from kh_phase.modelling.checks.comparison import MAJOR_OCCUPANCY, MATCH_DISTANCE

SURE = math.log(100)


class Judge:
    """A method for each kind of move says whether it is right, or gives None if the reference cannot say."""

    def __init__(self, case, refinement):
        self.model, self.reference = refinement.structure, kh_phase.read_model(case / "reference.cif")
        self.published = (case / "published.cif").read_text("utf-8", "replace")
        self.comparison = kh_phase.compare(self.model, self.reference)
        atoms = np.flatnonzero(~self.reference.is_hydrogen)
        atoms = atoms[np.argsort(self.reference.occupancy[atoms])]  # the fullest comes last, and stays
        labels, found = self.model.labels(), partners(self.model, self.reference, atoms)
        self.partner = {labels[own]: atom for own, atom in zip(found, atoms, strict=True) if own >= 0}
        self.hydrogens = hydrogen_counts(self.reference)
        self.mirrorings = refinement.for_writing.mirrorings

    def hydrogen(self, move):
        """Only where the published atom and its neighbours are ordered, or its count would mean nothing."""
        atom = self.partner.get(move.atoms[0])
        if atom is None or not move.subject or self._is_near_partial(self.reference.sites[atom], 2.0):
            return None
        return round(self.hydrogens[atom]) == move.subject

    def element(self, move):
        atom = self.partner.get(move.atoms[0])
        return None if atom is None else self.reference.elements[atom] == move.subject

    def split(self, move):
        sites = self.model.select(np.isin(self.model.labels(), move.atoms)).sites
        return any(self._is_near_partial(self._placed(site), MATCH_DISTANCE) for site in sites)

    shared_site = split

    def new_atom(self, move):
        return bool(len(self._occupancies_at(move.subject)))

    def dropped_atom(self, move):
        return not np.any(self._occupancies_at(move.subject) >= MAJOR_OCCUPANCY)

    def mask(self, move):
        return bool(re.search("squeeze|_masks_void", self.published, re.IGNORECASE))

    def extinction(self, move):
        return bool(re.search(r"_refine_ls_extinction_coef\s+\d", self.published))

    def _occupancies_at(self, site):
        for centre in self.mirrorings:
            site = centre - site
        return self._near(self._placed(site), MATCH_DISTANCE)

    def _placed(self, site):
        return site * (-1 if self.comparison.inverted else 1) + self.comparison.shift

    def _is_near_partial(self, site, reach):
        return bool(np.any(self._near(site, reach) < 0.999))

    def _near(self, site, reach):
        atoms = self.reference.without_hydrogen()
        return atoms.occupancy[find_contacts(atoms.cell, atoms.group, site[None], atoms.sites, reach).second]


def count_moves(case):
    """By kind and by whether it is right. Each atom's hydrogen counts once, as it was last decided."""
    refinement = kh_phase.solve(case / f"{case.name}.ins", refine=True, jobs=1).refinement
    if refinement is None:
        return Counter()
    judge, log = Judge(case, refinement), refinement.log
    moves = [own for own in log if own.kind != "hydrogen"]
    moves += {own.atoms: own for own in log if own.kind == "hydrogen"}.values()
    counts = Counter()
    for move in (own for own in moves if own.is_kept and own.gain >= SURE):
        is_right = getattr(judge, move.kind.replace(" ", "_"), lambda _: None)(move)
        if is_right is not None:
            counts[move.kind, bool(is_right)] += 1
    return counts


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--half", type=click.Choice(["calibration", "held-out"]), default="held-out")
@click.option("--at-once", default=1, help="Cases run side by side.")
def main(folder, half, at_once):
    cases = [path.parent for path in sorted(folder.glob("*/published.cif"))][half == "held-out" :: 2]
    with ProcessPoolExecutor(at_once) as pool:
        counts = sum(pool.map(count_moves, cases), Counter())
    print_heading("move", "agrees")
    for kind in [*sorted({kind for kind, _ in counts}), "all"]:
        right, wrong = (
            sum(count for key, count in counts.items() if kind in (key[0], "all") and key[1] == is_right)
            for is_right in (True, False)
        )
        print_row(kind, f"{right} of {right + wrong}")


if __name__ == "__main__":
    main()
