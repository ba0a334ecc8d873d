"""The bond orders and formal charges of one molecule: its best Lewis structure for each net charge.

Costs are negative log probabilities, beside a closed shell without charges.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

from ...crystal.composition import atomic_number

_RADICAL = 8.0
"""About one published molecule in a hundred has an unpaired electron, and on one atom of its thirty."""
_KNOWN_RADICAL = 3.0
"""On a nitroxide, a thiazyl, or a cation of sulfur or selenium."""
_BROKEN = 10.0
"""Of an atom that no valence describes."""
_CARBENE = 6.0
_CUMULATED = 3.0
"""Of a second multiple bond on a heavier atom with two neighbours, as in sulfur dioxide."""
_STRONG_ACIDS = (0.0, 0.0, 2.5, 8.0)
"""Of an acid that has kept its proton, by its number of double bonds. By Pauling's rule each lowers the pKa
by 5."""
_ON_METAL = 0.3
"""Of each negative charge on an atom that is bonded to a metal, and of a carbene there."""
_CATIONS = {"B": 4.0, "C": 4.0, "N": 0.5, "O": 3.0, "F": 9.0, "P": 1.0, "S": 1.5}
_ANIONS = {"B": 0.5, "C": 4.5, "N": 2.0, "O": 0.5, "F": 0.0, "P": 1.0, "S": 1.0}
"""The cost of one formal charge, in the order in which chemists draw them. A heavier element counts as the
last one of its column here."""
_COLUMNS = {3: "B", 4: "C", 5: "N P", 6: "O S", 7: "F"}
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_DOUBLE_FROM = 0.07
"""Å below the sum of the covalent radii. An aromatic bond has about this length, and so no preference."""
_TRIPLE_FROM = 0.2
_COST_PER_LENGTH = 12.0
"""Per Å. It is mild, since resonance evens the lengths out."""
_WINDOW = 11.0
"""A partial structure that costs this much more than the best is given up."""
_MOST_PARTIAL = 150
_BITS = 4
"""For the multiple bonds that each later atom has been promised."""


class AtomState(NamedTuple):
    multiple: int
    """Its bond orders less its bonds."""
    charge: int
    unpaired: int
    cost: float


class Lewis(NamedTuple):
    cost: float
    """Of its charges and unpaired electrons."""
    rank: float
    """That cost with the misfit of the bond lengths, by which structures are chosen."""
    states: tuple[tuple[int, AtomState], ...]
    """Each with the number of its atom."""
    multiples: tuple[tuple[int, int], ...]
    """The number of each multiple bond, and its order."""

    def joined(self, other: Lewis) -> Lewis:
        return Lewis(*(one + two for one, two in zip(self, other, strict=True)))  # type: ignore[operator]


NOTHING = Lewis(0.0, 0.0, (), ())


class Bond(NamedTuple):
    number: int
    one: int
    other: int
    shortening: float
    """Å below the sum of the covalent radii."""


@cache
def atom_states(
    element: str, bonds: int, is_on_metal: bool, is_by_nitrogen: bool, is_acid: bool
) -> tuple[AtomState, ...]:
    """The states of a non-metal with so many bonds to hydrogen and other non-metals. An acid bears OH."""
    number = atomic_number(element)
    electrons = 8 - (min(own for own in _NOBLE_GASES if own >= number) - number)
    if electrons == 8:
        return (AtomState(0, 0, 0, 0.0),)
    like = _COLUMNS.get(electrons, "C").split()[-(number > _NOBLE_GASES[1])]
    shells = [8, *[6] * (electrons < 5), *[10, 12, 14] * (number > _NOBLE_GASES[1] and bonds > 1)]
    states = []
    for shell, multiple in product(shells, range(4)):
        charge, lone = electrons + bonds + multiple - shell, shell - 2 * (bonds + multiple)
        if lone < 0 or multiple > 2 * bonds or (shell > 8 and charge and (multiple or charge > 0)):
            continue
        if charge < 0 and is_on_metal:
            cost = _ON_METAL * -charge
        else:
            cost = (_CATIONS if charge > 0 else _ANIONS)[like] * charge**2
        if shell == 6 and lone:
            cost += _ON_METAL if is_on_metal and not charge else _CARBENE
        cost += _CUMULATED * (shell > 8 and bonds == 2 and multiple > 0)
        cost += _STRONG_ACIDS[multiple] * (is_acid and shell > 8)
        states += [AtomState(multiple, charge, 0, cost)] * (cost < _BROKEN and charge < 2)

    def radical_cost(state: AtomState) -> float:
        is_known = (like == "S" and state.charge > 0) or (like in ("O", "S") and is_by_nitrogen)
        return state.cost + (_KNOWN_RADICAL if is_known else _RADICAL)

    return (
        *states,
        *(
            AtomState(own.multiple - 1, own.charge, 1, radical_cost(own))
            for own in states
            if own.multiple and own.cost < _CATIONS["O"]
        ),
    )


def best_structures(
    atoms: Sequence[int], states: Sequence[Sequence[AtomState]], bonds: Sequence[Bond]
) -> dict[int, Lewis]:
    """By net charge, for one conjugated system. Neighbours should lie near each other in the list of atoms.

    Each atom in turn shares out its multiple bonds among the later ones (dynamic programming).
    """
    partial = {(0, 0): NOTHING}
    for place, (atom, own_states) in enumerate(zip(atoms, states, strict=True)):
        ways, extended = _ways_to_share(place, atoms, states, bonds), dict[tuple[int, int], Lewis]()
        for (promised, charge), so_far in partial.items():
            later, taken = divmod(promised, 1 << _BITS)
            for state in (*own_states, AtomState(taken, 0, 1, _BROKEN)):
                for promise, misfit, multiples in ways.get(state.multiple - taken, ()):
                    key, rank = (later + promise, charge + state.charge), so_far.rank + state.cost + misfit
                    if key not in extended or rank < extended[key].rank:
                        chosen = (*so_far.states, (atom, state))
                        extended[key] = Lewis(
                            so_far.cost + state.cost, rank, chosen, so_far.multiples + multiples
                        )
        ranked = sorted(extended.items(), key=lambda own: own[1].rank)[:_MOST_PARTIAL]
        partial = {key: own for key, own in ranked if own.rank < ranked[0][1].rank + _WINDOW}
    return {charge: own for (_, charge), own in partial.items()}


def combined(one: dict[int, Lewis], other: dict[int, Lewis]) -> dict[int, Lewis]:
    """The best structures of two systems together."""
    pairs = sorted(product(one, other), key=lambda own: one[own[0]].rank + other[own[1]].rank)
    worst, together = one[pairs[0][0]].rank + other[pairs[0][1]].rank + _WINDOW, dict[int, Lewis]()
    for first, second in pairs:
        if first + second not in together and one[first].rank + other[second].rank < worst:
            together[first + second] = one[first].joined(other[second])
    return together


def _ways_to_share(
    place: int, atoms: Sequence[int], states: Sequence[Sequence[AtomState]], bonds: Sequence[Bond]
) -> dict[int, list[tuple[int, float, tuple[tuple[int, int], ...]]]]:
    """By how many multiple bonds the atom passes on: the promise, the misfit and the orders of each way."""
    onward = [
        (bond, ahead)
        for bond in bonds
        if atoms[place] in (bond.one, bond.other)
        and (ahead := atoms.index(bond.one + bond.other - atoms[place]) - place) > 0
    ]
    most = [min(max(own.multiple for own in states[place + ahead]), 2) for _, ahead in onward]
    ways: dict[int, list[tuple[int, float, tuple[tuple[int, int], ...]]]] = {}
    for shares in product(*(range(own + 1) for own in most)):
        promise, misfit, multiples = 0, 0.0, []
        for (bond, ahead), share in zip(onward, shares, strict=True):
            if share:
                promise += share << _BITS * (ahead - 1)
                misfit += _COST_PER_LENGTH * (
                    sum((_DOUBLE_FROM, _TRIPLE_FROM)[:share]) - share * bond.shortening
                )
                multiples.append((bond.number, share + 1))
        ways.setdefault(sum(shares), []).append((promise, misfit, tuple(multiples)))
    return ways
