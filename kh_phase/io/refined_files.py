"""The .res, the CIF and the .fab of a refined model: the user's own files edited, or else new ones."""

from __future__ import annotations

from pathlib import Path

from ..crystal.dataset import Dataset, Hklf
from ..search.candidate import Candidate
from .document.cif_editing import edited_cif
from .document.given_model import UsersFiles
from .document.own_remarks import Settled, with_settled_remark
from .document.res_editing import edited_res
from .formats.cif_writer import format_cif
from .formats.shelx_fab import format_fab
from .formats.shelx_res import format_refined_res


def format_refined(
    candidate: Candidate,
    dataset: Dataset,
    heading: tuple[Hklf, str, list[str]],
    verdict: str,
    reflections: bytes,
    folder: Path | None,
    start: str | None,
) -> tuple[str, str, str | None]:
    """heading has the HKLF card, the title and the remarks of the .res.

    folder is where the files will lie, and start that of the search, if there was one.
    """
    refinement, (hklf, title, remarks) = candidate.refinement, heading
    assert refinement is not None
    files = refinement.annotations if isinstance(refinement.annotations, UsersFiles) else UsersFiles()
    if files.res is None:
        res = embedded = format_refined_res(refinement, hklf, title, remarks)
    else:
        remarks = [remark for remark in remarks if remark != dataset.title]
        res, embedded = (edited_res(refinement, files.res, hklf, remarks, own) for own in (folder, None))
    if work := refinement.for_writing.settled:
        settled, place = Settled(work, refinement.r1), (folder or Path()) / title
        res, embedded = (with_settled_remark(own, settled, place) for own in (res, embedded))
    fab = None if refinement.mask is None else format_fab(refinement.mask, refinement.structure.group)
    cif = format_cif(candidate, dataset, verdict, embedded, reflections, fab, start)
    return res, cif if files.cif is None else edited_cif(refinement, files, cif), fab
