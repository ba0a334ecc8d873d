"""Solve cases with their known molecules, with none, with wrong ones, and on shuffled data."""

import csv
import json
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
from altered_inputs import shuffled
from rdkit import Chem, rdBase

import kh_phase
from kh_phase.chemistry.compound.perception import describe_molecule
from kh_phase.crystal.composition import estimate_composition
from kh_phase.crystal.observations import Observations

KINDS = ("own", "none", "other", "isomer", "swapped", "shuffled")


def read_table(table):
    """From a file with the columns id and smiles, beside the folders of cases: SMILES by case."""
    rows = csv.DictReader(table.open(encoding="utf-8"), delimiter="\t")
    return {next(table.parent.glob(f"*/{row['id']}")): row["smiles"] for row in rows}


def other_molecule(smiles, everything):
    """The one nearest in volume, which is the hardest to refuse."""
    volumes = {
        own: sum(part.volume for part in describe_molecule(Chem.MolFromSmiles(own)).components)
        for own in everything
    }
    return min(set(everything) - {smiles}, key=lambda own: (abs(volumes[own] - volumes[smiles]), own))


def close_isomer(smiles):
    """With its smallest side group moved to the next carbon atom; None if none can be."""
    mol, isomers = Chem.MolFromSmiles(smiles), []
    for group, old, new in mol.GetSubstructMatches(Chem.MolFromSmarts("*-!@[#6]~[#6;!H0]"), uniquify=False):
        moved = Chem.RWMol(mol)
        Chem.RemoveStereochemistry(moved)
        moved.RemoveBond(group, old)
        size = next(len(own) for own in Chem.GetMolFrags(moved) if group in own)
        moved.AddBond(group, new, Chem.BondType.SINGLE)
        for atom in (old, new):
            moved.GetAtomWithIdx(atom).SetNoImplicit(False)
            moved.GetAtomWithIdx(atom).SetNumExplicitHs(0)
        Chem.SanitizeMol(moved)
        if Chem.MolToSmiles(moved) != Chem.MolToSmiles(mol, isomericSmiles=False):
            isomers.append((size, Chem.MolToSmiles(moved)))
    return min(isomers)[1] if isomers else None


def single_swaps(smiles):
    """Every molecule with one C, N or O as the element beside it, whose bonds that element can keep."""
    mol, found = Chem.MolFromSmiles(smiles), set()
    for atom in mol.GetAtoms():
        for number in (
            {6: [7], 7: [6, 8], 8: [7]}.get(atom.GetAtomicNum(), ()) if not atom.GetFormalCharge() else ()
        ):
            swapped = Chem.RWMol(mol)
            Chem.Kekulize(swapped, clearAromaticFlags=True)
            swapped.ReplaceAtom(atom.GetIdx(), Chem.Atom(number))
            with rdBase.BlockLogs():
                is_sound = not Chem.DetectChemistryProblems(swapped)
            if is_sound:
                found.add(Chem.CanonSmiles(Chem.MolToSmiles(swapped)))
    return sorted(found)


def run_case(case, molecules, kind, keeps_formula, options):
    dataset, smiles = kh_phase.read(case / f"{case.name}.ins"), molecules[case]
    if kind == "shuffled":
        records = shuffled(dataset, True, np.random.default_rng(options["seed"]))
        dataset = replace(dataset, observations=Observations(records.hkl, records.value, records.sigma))
    if kind == "other":
        smiles = other_molecule(smiles, list(molecules.values()))
    if kind == "isomer" and (smiles := close_isomer(smiles)) is None:
        return None
    if kind == "swapped":
        smiles = str(np.random.default_rng(options["seed"]).choice(single_swaps(smiles)))
    if not keeps_formula:
        dataset = replace(dataset, composition=estimate_composition([], dataset.cell.volume))
    began = time.monotonic()
    try:
        solution = kh_phase.solve(dataset, molecule=None if kind == "none" else smiles, **options)
    except kh_phase.InputError as error:
        print(f"{case.name:22} refused: {error.cause}", flush=True)
        return None
    seconds, verdict, identity = time.monotonic() - began, solution.best.verdict, solution.best.identity
    score = kh_phase.compare(solution, kh_phase.read_model(case / "reference.cif"))
    print(
        f"{case.name:22} {'claimed' if solution.solved else 'failed ':7} matched {score.matched:.2f} "
        f"typed {score.typed:.2f} misfit {verdict.misfit:.2f} limit {verdict.limit:.2f} "
        f"n {verdict.reflections:3} p {verdict.parameters:2} {len(solution.trials):3} trials "
        f"{seconds:4.1f} s "
        f"{'placed' if verdict.is_placed else solution.method} {identity.outcome if identity else ''}",
        flush=True,
    )
    return (
        bool(solution.solved),
        bool(score.solved and kind != "shuffled"),
        seconds,
        identity and identity.outcome,
    )


@click.command()
@click.argument("table", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--kind", type=click.Choice(KINDS), default="own", help="The molecule, or the data, to use.")
@click.option("--formula/--no-formula", default=True, help="Without, the molecule supplies it.")
@click.option("--refine", is_flag=True)
@click.option("--resolution", type=float)
@click.option("--time-limit", default=60.0)
@click.option("--seed", default=0)
@click.option("--jobs", default=1)
@click.option("--at-once", default=1, help="Cases run side by side.")
@click.option("--only", multiple=True, help="Only cases whose name holds this.")
@click.option("--save", type=click.Path(path_type=Path), help="Keep every case's figures as JSON.")
def main(table, kind, at_once, only, formula, save, **options):
    molecules = read_table(table)
    cases = [case for case in molecules if any(part in case.name for part in only or [""])]
    with ProcessPoolExecutor(at_once) as pool:
        runs = list(
            filter(
                None,
                pool.map(
                    partial(run_case, molecules=molecules, kind=kind, keeps_formula=formula, options=options),
                    cases,
                ),
            )
        )
    good = [seconds for claimed, solved, seconds, _ in runs if claimed and solved]
    outcomes = Counter(own for *_, own in runs if own)
    pairs = Counter((claimed, solved) for claimed, solved, *_ in runs)
    print(f"of {len(runs)}: solved and claimed {len(good)}, median {np.median(good or [np.nan]):.1f} s")
    print(f"solved but not claimed {pairs[False, True]}, claimed with under 80 % {pairs[True, False]}")
    print(", ".join(f"{outcome} {count}" for outcome, count in outcomes.items()))
    if save:
        keys = ("claimed", "solved", "seconds", "outcome")
        save.write_text(json.dumps([dict(zip(keys, own, strict=True)) for own in runs], indent=1))


if __name__ == "__main__":
    main()
