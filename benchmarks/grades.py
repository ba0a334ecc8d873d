"""Whether the grade tells the finished models from the others, and whether the moieties are the published."""

import re
from collections import Counter

import gemmi
from journal_scores import is_finished

_PART = re.compile(
    r"(?P<count>[\d.]+(?:/\d+)?)?\s*[(\[]?\s*(?P<atoms>(?:[A-Z][a-z]?[\d.]*\s*)+?)\s*"
    r"(?:(?<=\s)(?P<size>[\d.]*)(?P<sign>[+-])\d?)?\s*[)\]]?\s*(?P<after>[\d.]+|n)?"
)


def published_moiety(case):
    path = case / "published.cif"
    value = gemmi.cif.read(str(path))[-1].find_value("_chemical_formula_moiety") if path.exists() else None
    return (value and " ".join(gemmi.cif.as_string(value).split())) or None


def parts_of(moiety):
    """Each distinct part as its atoms and its charge. None if the text cannot be read."""
    parts = set()
    for text in moiety.split(","):
        if not (match := _PART.fullmatch(text.strip())):
            return None
        atoms = Counter()
        for name, count in re.findall(r"([A-Z][a-z]?)([\d.]*)", match["atoms"]):
            atoms[name] += float(count or 1)
        charge = float(match["sign"] + (match["size"] or "1")) if match["sign"] else 0
        parts.add((frozenset(atoms.items()), charge))
    return parts


def summarise_grades(cases):
    graded = [case for case in cases if case["ours"]["grade"] == "finished"]
    wrongly = [case["name"] for case in graded if not is_finished(case)]
    print(f"graded finished: {len(graded)} of {len(cases)}; of those, not finished: {len(wrongly)}", *wrongly)
    pairs = [(case["published_moiety"], case["ours"]["moiety"]) for case in cases if is_finished(case)]
    pairs = [(published, ours) for published, ours in pairs if published]
    others = [pair for pair in pairs if not pair[1] or parts_of(pair[0]) != parts_of(pair[1])]
    print(f"finished, with a published moiety: {len(pairs)}; with other parts or charges: {len(others)}")
    for published, ours in others:
        print(f"  published {published} | ours {ours}")
