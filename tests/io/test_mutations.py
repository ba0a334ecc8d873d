"""Damaged files give a result or an InputError, and nothing else."""

import warnings

import numpy as np
import pytest
from samples import CELL, FORMATS

from kh_phase import InputError, read, read_model, write
from kh_phase.crystal.statistics import assess
from kh_phase.maxdet.matrix_input import read_matrix
from kh_phase.phasing.prepared.symmetry_guess import guess_symmetry

SPLINTERS = [
    b"",
    b"\n",
    b" ",
    b"=",
    b"-",
    b"+",
    b".",
    b",",
    b";",
    b"'",
    b'"',
    b"0",
    b"9999",
    b"1e999",
    b"nan",
    b"\xff",
    b"\xc2\xb2",
    b"?",
    b"/",
    b"(",
    b"\t",
    b"_",
]


def mutate(content, rng):
    for _ in range(rng.integers(1, 4)):
        at = int(rng.integers(min(len(content), rng.choice([400, 1500, 10**6])) + 1))
        cut = int(rng.choice([0, 1, 1, 3, 12, 40, 10**6], p=[0.3, 0.2, 0.2, 0.1, 0.1, 0.07, 0.03]))
        content = content[:at] + SPLINTERS[rng.integers(len(SPLINTERS))] + content[at + cut :]
    return content


def inspect(path, **options):
    dataset = read(path, **options)
    guess = guess_symmetry(dataset)[-1]
    return assess(guess.merged.select(~guess.group.is_absent(guess.merged.hkl)), dataset.cell, guess.group)


READERS = {
    "caffeine.ins": inspect,
    "caffeine.hkl": inspect,
    "caffeine_a.fcf": inspect,
    "table.csv": lambda path: inspect(path, cell=(9, 17, 7, 90, 101, 90)),
    "caffeine_a.res": read_model,
    "caffeine_a.cif": read_model,
    "matrix.csv": read_matrix,
    "matrix.npy": read_matrix,
    **dict.fromkeys(FORMATS, lambda path: read(path, cell=CELL)),
}


@pytest.mark.parametrize("name", READERS)
def test_mutated_files(folder, caffeine_solution, name):
    write(caffeine_solution, folder)
    lines = (folder / "caffeine.hkl").read_text().splitlines()[:-1:40]
    (folder / "caffeine.hkl").write_text("\n".join(lines) + "\n")
    (folder / "table.csv").write_text(
        "h,k,l,I,sigma\n" + "".join(",".join(line.split()) + "\n" for line in lines)
    )
    (folder / "caffeine_a.fcf").write_text(
        "\n".join((folder / "caffeine_a.fcf").read_text().splitlines()[:120])
    )
    for own, text in FORMATS.items():
        (folder / own).write_text(text)
    np.save(folder / "matrix.npy", np.eye(3))
    original, rng, refused = (folder / name).read_bytes(), np.random.default_rng(0), 0
    READERS[name](folder / name)
    for _ in range(200):
        (folder / name).write_bytes(mutate(original, rng))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                READERS[name](folder / name)
        except InputError as error:
            refused += 1
            assert error.remedy and "\n" not in str(error)
    assert 0 < refused < 200
