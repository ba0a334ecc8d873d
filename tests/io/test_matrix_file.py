import numpy as np
import pytest

from kh_phase import InputError
from kh_phase.maxdet.matrix_input import read_matrix

MATRIX = [[1, 0.25, 0.125], [0.25, 1, 0], [0.125, 0, 1]]
PLAIN = "1 0.25 0.125\n0.25 1 0\n0.125 0 1\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "My matrix, 3 by 3\n\n" + PLAIN.replace(" ", "\t") + "\n\n",
        "# a comment\n" + PLAIN.replace(" ", ", "),
        PLAIN.replace(" ", ";").replace(".", ","),
        PLAIN.replace(".", ","),
        ",a,b,c\na,1,0.25,0.125\nb,0.25,1,0\nc,0.125,0,1\n",
        ",0,1,2\n0,1,0.25,0.125\n1,0.25,1,0\n2,0.125,0,1\n",
        str(np.array(MATRIX)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_spellings(tmp_path, text, encoding):
    (tmp_path / "m").write_text(text, encoding, newline="\r\n")
    assert read_matrix(tmp_path / "m").tolist() == MATRIX


def test_npy(tmp_path):
    np.save(tmp_path / "m.npy", np.array(MATRIX, dtype="f4"))
    assert read_matrix(tmp_path / "m.npy").tolist() == MATRIX
    np.save(tmp_path / "m.npy", np.array([[{}]], dtype=object))
    with pytest.raises(InputError, match="objects"):
        read_matrix(tmp_path / "m.npy")


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("1 0\n0 1\n0 0\n", None, "not square"),
        ("1 0\n0\n", 2, "not square"),
        ("title\n1 0.1\n0.2 1\n", 2, "not symmetric"),
        ("1e10 0 0\n0 1 0.9\n0 0.1 1\n", 2, "not symmetric"),
        ("1 0\n0 nan\n", 2, "not a number"),
        ("1 -1\n-1 1\n", 1, "negative"),
        ("1\n" * 2000, None, "more than 1000"),
    ],
)
def test_faults(tmp_path, text, line, cause):
    (tmp_path / "m").write_text(text)
    with pytest.raises(InputError, match=cause) as caught:
        read_matrix(tmp_path / "m")
    assert caught.value.line == line
