"""What the log of moves says of a finished model."""

from __future__ import annotations

import numpy as np

from ..._support.arrays import Array
from ...refinement.model import Model
from ..hydrogen.adding import are_placed
from ..move import Decision
from ..moves.elements import propose_elements
from ..moves.extinction import propose_extinction
from ..moves.hand import propose_hand
from ..moves.hydrogen import SHOWN, propose_hydrogen
from ..score import DOUBT
from ..workspace import Workspace


class Findings:
    """Atoms go by the names that they had during the work."""

    def __init__(self, work: Workspace, has_diverged: bool):
        task, self.log = work.task, [] if has_diverged else work.log
        hydrogen = [] if has_diverged else work.last_look(propose_hydrogen) or []
        elements = None if has_diverged else work.last_look(propose_elements)
        counts = {own.atoms[0]: own for own in hydrogen if own.kind == "hydrogen"}
        sites = {own.atoms[0]: own for own in hydrogen if own.kind == "hydrogen site"}
        self.unsure_counts = {name for name, own in counts.items() if own.gain < DOUBT}
        """Those whose number of hydrogen atoms the data do not settle."""
        self.unsure_parents = self.unsure_counts | {name for name, own in sites.items() if own.gain < SHOWN}
        """Those, and the ones on which they do not settle the place."""
        self.wanting_parents = {name for name, own in counts.items() if own.subject}
        """Those that should carry hydrogen."""
        self.unlocated_parents = {name for name, own in sites.items() if not own.subject}
        """Those of them for which no site is better than none."""
        lacking = {name for name in self.wanting_parents if task.is_as_given or not counts[name].is_kept}
        self.bare_parents = lacking - self.unsure_counts
        """Those that are sure to carry some, and have none in the model."""
        self.renaming_gains = {own.atoms[0]: own.gain for own in elements or () if own.kind == "element"}
        """The log odds in favour of each atom's next likeliest element."""
        twins = [own for own in self.log if own.kind == "twin domain" and own.gain > 0]
        self.unrefined_twins = [own.subject for own in twins if not own.is_kept]
        self.alternatives, self.assumed = dict(task.doubts), set(task.assumed)
        """The next likeliest element of each atom in doubt; and the atoms that a known molecule has named."""
        if elements is not None:
            lost = [own for own in elements if own.kind == "element" and not own.is_kept]
            self.alternatives = {name: own.subject for own in lost for name in own.atoms}
            self.assumed = {own.atoms[0] for own in elements if own.kind == "assumed element"}
        last = [
            work.last_look(proposer) or []
            for proposer in (propose_extinction, propose_hand)
            if not has_diverged
        ]
        best = [max(decisions, key=lambda own: own.gain) for decisions in last if decisions]
        self.advice = [
            own.subject for own in best if own.gain > 0 and not own.is_kept and isinstance(own.subject, str)
        ]
        """What the data ask for, and the model was not given."""

    def kept(self, *kinds: str) -> list[Decision]:
        return [own for own in self.log if own.is_kept and own.kind in kinds]

    @property
    def mirrorings(self) -> tuple[Array, ...]:
        """Each moved every site x to this less x."""
        return tuple(
            own.subject for own in self.kept("inversion", "inversion twin") if own.subject is not None
        )

    def guessed_hydrogens(self, model: Model) -> Array:
        """(n,): marks the placed hydrogen atoms whose number or site the data do not settle."""
        is_unsure = np.isin(model.structure.labels(), list(self.unsure_parents))
        return np.asarray(are_placed(model.structure) & is_unsure[model.parents])
