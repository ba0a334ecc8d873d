"""What the chemical prior says of a model as it is named."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...chemistry.prior.environment import Environment
from ...chemistry.prior.labels import IMPOSSIBLE, LabelPrior, site_errors
from ...crystal.structure import Structure
from .formula import FormulaPrior
from .search import LabelSearch


def surroundings_costs(atoms: Structure, formula: FormulaPrior) -> tuple[Array, float]:
    """(n,): of each atom's bonds, angles and contacts, if it carries the hydrogen that suits it best.

    Also the cost of the formula. The structure has no hydrogen.
    """
    elements = np.array([formula.palette.index(name) for name in atoms.elements])
    prior = LabelPrior(Environment(atoms), formula.palette, site_errors(atoms), formula.rarity)
    labels = prior.labels(elements[:, None])
    in_cell = atoms.occupancy * atoms.site_fraction * atoms.group.order
    search = LabelSearch(prior, labels, formula, np.tile(in_cell[:, None], labels.cost.shape[1]), False)
    search.start_among(labels.cost < IMPOSSIBLE)
    return search.atom_costs(), search.formula_cost()
