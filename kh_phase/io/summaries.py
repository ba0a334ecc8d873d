"""The JSON forms of a data set and of a solution. Keys are added over time, never removed or renamed."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..crystal.dataset import Dataset
from ..crystal.group_names import name_group
from ..modelling.finishing.refinement import Refinement
from ..search.candidate import Candidate, refined_candidate
from ..search.conventional import Conventional
from ..search.solution import Solution
from ..version import VERSION
from .ledger import OWN_DIGEST, digest_of
from .own_files import REFINEMENT_FORMAT, SOLUTION_FORMAT

SOLUTION_VERSION = REFINEMENT_VERSION = 1


def to_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=1, allow_nan=False) + "\n"


def format_summary(
    summary: Mapping[str, Any], name: str, contents: Mapping[str, bytes], backups: Mapping[str, str]
) -> bytes:
    """With the list of the run's files. name is that of the summary itself."""
    digests = {own: digest_of(content) for own, content in contents.items()} | {name: OWN_DIGEST}
    text = to_json({**summary, "files": list(digests), "backups": backups, "digests": digests}).encode()
    return digest_of(text).encode().join(text.rsplit(OWN_DIGEST.encode(), 1))


def summarise_dataset(dataset: Dataset) -> dict[str, Any]:
    group = dataset.space_group
    return {
        "name": dataset.name,
        "title": dataset.title,
        "sources": [source.name for source in dataset.sources],
        "cell": list(dataset.cell.parameters),
        "space_group": None if group is None else str(name_group(group, dataset.cell)),
        "radiation": dataset.scattering.radiation,
        "wavelength": dataset.scattering.wavelength,
        "composition": {name: round(count, 2) for name, count in dataset.composition.counts.items()},
        "composition_estimated": not dataset.composition.counts_known,
        "smiles": dataset.molecule and dataset.molecule.smiles,
        "hklf": dataset.records.hklf.code,
        "observations": len(dataset.observations),
        "rejected": dict(dataset.rejected),
    }


def summarise_solution(solution: Solution, timings: Mapping[str, float]) -> dict[str, Any]:
    options = solution.options
    return {
        "format": SOLUTION_FORMAT,
        "version": SOLUTION_VERSION,
        "program_version": VERSION,
        "solved": solution.solved,
        **_summarise_grade(solution.best),
        "space_group": solution.space_group,
        "formula": solution.formula,
        "r1": solution.r1,
        "refinement": solution.refinement and _summarise_refinement(solution.refinement),
        "conventional": solution.conventional and _summarise_conventional(solution.conventional),
        "molecule": solution.best.identity and asdict(solution.best.identity),
        "start": solution.start,
        "method": solution.method,
        "seed": options.seed,
        "ended_by": solution.ended_by,
        "reasons": solution.reasons,
        "notes": list(solution.notes),
        "settings": {
            "engine": options.engine,
            "rank": options.rank,
            "start_atoms": None if options.start is None else len(options.start),
            "seed": options.seed,
            "jobs": options.jobs,
            "time_limit": min(options.time_limit, 1e300),
            "resolution": options.resolution,
            "working_resolution": solution.working_resolution,
            "groups": options.groups,
            "invert": options.invert,
            "space_group_forced": solution.dataset.group_forced,
        },
        "input": summarise_dataset(solution.dataset),
        "data": asdict(solution.quality),
        "candidates": [_summarise_candidate(candidate) for candidate in solution.candidates],
        "trials": [asdict(trial) for trial in solution.trials],
        "timings": {name: round(seconds, 3) for name, seconds in timings.items()},
    }


def summarise_refined_model(refinement: Refinement, timings: Mapping[str, float]) -> dict[str, Any]:
    """Its keys mean the same as those of a solution."""
    candidate = refined_candidate(refinement)
    return {
        "format": REFINEMENT_FORMAT,
        "version": REFINEMENT_VERSION,
        "program_version": VERSION,
        "confirmed": refinement.verdict.solved,
        **_summarise_grade(candidate),
        "space_group": candidate.space_group,
        "formula": candidate.formula,
        "r1": refinement.r1,
        "refinement": _summarise_refinement(refinement),
        "molecule": refinement.identity and asdict(refinement.identity),
        "reasons": refinement.verdict.objections,
        "notes": list(refinement.notes),
        "input": summarise_dataset(refinement.dataset),
        "candidates": [_summarise_candidate(candidate)],
        "timings": {name: round(seconds, 3) for name, seconds in timings.items()},
    }


def _summarise_grade(candidate: Candidate) -> dict[str, Any]:
    """With the compound that was found."""
    compound = candidate.refinement and candidate.refinement.compound
    return {
        "grade": candidate.grade,
        "grade_reasons": [asdict(own) for own in candidate.grade_reasons],
        "moiety": compound and str(compound),
        "z": compound and compound.units,
        "moieties": [asdict(own) for own in compound.moieties] if compound else [],
        "oxidation_states": compound.oxidation_states if compound else {},
    }


def _summarise_conventional(conventional: Conventional) -> dict[str, Any]:
    return {
        "space_group": conventional.candidate.space_group,
        "cell": list(conventional.dataset.cell.parameters),
        "matrix": (conventional.change.basis.T.round(6) + 0.0).tolist(),
        "origin": (conventional.change.origin.round(6) + 0.0).tolist(),
    }


def _summarise_refinement(refinement: Refinement) -> dict[str, Any]:
    figures = (
        *("r1", "r1_all", "wr2", "goodness_of_fit", "reflections", "observed", "parameters", "restraints"),
        *("extinction", "fractions", "deepest_hole", "map_rms", "largest_shift", "cycles", "ended_by"),
        "guessed_hydrogens",
    )
    structure = refinement.structure
    return {
        **{name: getattr(refinement, name) for name in figures},
        "weights": asdict(refinement.weights),
        "anisotropic_atoms": int(structure.is_anisotropic.sum()),
        "hydrogen_atoms": int(structure.is_hydrogen.sum()),
        "peaks": [asdict(peak) for peak in refinement.peaks],
        "alerts": [asdict(alert) for alert in refinement.alerts],
        "disorder": [asdict(group) for group in refinement.disorder],
        "voids": [asdict(void) for void in refinement.voids],
    }


def _summarise_candidate(candidate: Candidate) -> dict[str, Any]:
    verdict = candidate.verdict
    return {
        "space_group": candidate.space_group,
        "space_group_number": candidate.name.number,
        "formula": candidate.formula,
        "atoms": len(candidate.structure),
        "r1": candidate.r1,
        "unrefined_r1": candidate.unrefined_r1 if candidate.refinement else candidate.r1,
        "phase_agreement": candidate.agreement,
        "verdict": asdict(verdict) | {"limit": verdict.limit, "checks": list(map(asdict, verdict.checks))},
        "hand": None if candidate.hand is None else asdict(candidate.hand),
        "twin_fractions": list(candidate.twin_fractions),
        "twin_law": None if candidate.twinning is None else candidate.twinning.law.T.round(5).tolist(),
        "inversion_twin": candidate.hand is not None and candidate.hand.is_inversion_twin,
        "solvent": candidate.solvent,
        "restrained": candidate.restraints is not None,
        "partial_sites": candidate.partial_sites,
        "doubts": dict(candidate.doubts),
    }
