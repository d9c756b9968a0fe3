"""Matrix Market files, as people save them."""

import gzip
from pathlib import Path

import numpy as np
import pytest

MATRIX = [[4000, -1, 0], [-1, 5, 2], [0, 2, 6]]
BANNER = "%%MatrixMarket matrix coordinate real general\n"
ENTRIES = "1 1 4000\n1 2 -1\n2 1 -1\n2 2 5\n2 3 2\n3 2 2\n3 3 6\n"
CLEAN = f"{BANNER}% a comment\n3 3 7\n{ENTRIES}"
SYMMETRIC = BANNER.replace("general", "symmetric")
ARRAY = BANNER.replace("coordinate", "array")

SPELLINGS = {
    "clean": CLEAN,
    "lower triangle": f"{SYMMETRIC}3 3 5\n1 1 4000\n2 1 -1\n2 2 5\n3 2 2\n3 3 6\n",
    "upper triangle": f"{SYMMETRIC}3 3 5\n1 1 4000\n1 2 -1\n2 2 5\n2 3 2\n3 3 6\n",
    "array": f"{ARRAY}3 3\n4000\n-1\n0\n-1\n5\n2\n0\n2\n6\n",
    "symmetric array": ARRAY.replace("general", "symmetric") + "3 3\n4000\n-1\n0\n5\n2\n6\n",
    "entries to be summed": CLEAN.replace("3 3 7", "3 3 8").replace("2 2 5", "2 2 1\n2 2 4"),
    "integer": CLEAN.replace("real", "integer"),
    "upper case": CLEAN.replace("4000", "4e3").upper(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(" ", "\t"),
    "indented": "  " + CLEAN.replace("\n", "  \n   "),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "no last line end": CLEAN.rstrip(),
    "comments among entries": CLEAN.replace("2 2 5\n", "2 2 5 % middle\n% more\n"),
    "Fortran's D": CLEAN.replace("4000", "4.0D+03").replace("2 2 5", "2 2 50.d-1"),
    "Fortran's long exponent": CLEAN.replace("4000", "0.4+004").replace("2 2 5", "2 2 50.0-001"),
    "plus signs": CLEAN.replace("4000", "+.4E+4"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "accents in UTF-8": CLEAN.replace("a comment", "Élasticité, Ångström").encode(),
    "accents in a code page": CLEAN.replace("a comment", "Élasticité …").encode("cp1252"),
    "gzipped": gzip.compress(CLEAN.replace("\n", "\r\n").encode("utf-8-sig")),
}

FAULTS = {
    "": "the file is empty",
    "title\n" + CLEAN: "starts with 'title', not with a banner",
    BANNER: "truncated",
    CLEAN[: CLEAN.index("3 3 6")]: "truncated, with 6 entries where its header says 7",
    CLEAN[: CLEAN.index(" 6")]: "truncated or corrupt: line 10",
    CLEAN + "3 1 1\n": "too long",
    CLEAN.replace("2 2 5", "2 2 5,5"): "line 7 should hold .* not '2 2 5,5'",
    CLEAN.replace("2 2 5", "2 2 5 1"): "line 7 should hold",
    CLEAN.replace("2 2 5", "2 2 ****"): "line 7 should hold",
    CLEAN.replace("2 2 5", "0 2 5"): "outside its 3 rows",
    CLEAN.replace("2 2 5", "2 4 5"): "outside its 3 rows",
    CLEAN.replace("2 2 5", f"2 {10**30} 5"): "outside its 3 rows",
    CLEAN.replace("3 3 7", "3 4 7"): "not square, but 3 by 4",
    CLEAN.replace("3 3 7", "3 3"): "should hold 3 counts",
    CLEAN.replace("3 3 7", "9 9 7"): "singular",
    CLEAN.replace("3 3 7", f"3 3 {10**14}"): "memory",
    CLEAN.replace("3 3 7", f"{10**14} {10**14} 7"): "memory",
    f"{ARRAY}10000000 10000000\n1\n": "memory",
    CLEAN.replace("general", "symmetric"): "both triangles",
    CLEAN.replace("real", "complex"): "line 4 should hold a row, a column and two numbers",
    f"{SYMMETRIC}{10**8} {10**8} 1\n2 1 1\n": "singular|memory",
    gzip.compress(CLEAN.encode(), mtime=0)[:-9]: "compressed file is truncated",
}


def save(contents):
    Path("my file.mtx").write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return "my file.mtx"


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_matrix(read, spelling):
    assert read(save(SPELLINGS[spelling])) == [MATRIX]


@pytest.mark.parametrize(
    "text",
    [
        f"{ARRAY}3 1\n1.5\n0\n-2\n",
        f"{ARRAY}1 3\n1.5\n0\n-2\n",
        f"{BANNER}3 1 2\n3 1 -2\n1 1 1.5\n",
        "%%MatrixMarket vector array real general\n3\n1.5\n0\n-2\n",
        "%%MatrixMarket vector coordinate real\n3 2\n  1 1.5\n  3 -2\n",
    ],
)
def test_every_form_gives_the_same_vector(read, text):
    assert read(save(text), 3) == [[1.5, 0, -2]]


def test_a_vector_may_have_no_entries(read):
    assert read(save(f"{BANNER}2 1 0\n"), 2) == [[0, 0]]


def test_a_skew_symmetric_file_changes_sign(read):
    text = BANNER.replace("general", "skew-symmetric") + "2 2 1\n2 1 3\n"
    assert read(save(text)) == [[[0, -3], [3, 0]]]


@pytest.mark.parametrize(("symmetry", "above"), [("symmetric", 3 + 4j), ("hermitian", 3 - 4j)])
@pytest.mark.parametrize(
    "layout",
    [
        "coordinate complex {}\n2 2 3\n1 1 1 0\n2 1 3 4\n2 2 5 0",
        "array complex {}\n2 2\n1 0\n3 4\n5 0",
    ],
)
def test_a_complex_triangle_is_mirrored(read, layout, symmetry, above):
    text = "%%MatrixMarket matrix " + layout.format(symmetry)
    assert read(save(text)) == [[[1, above], [3 + 4j, 5]]]


def test_vectors_that_are_only_declared_are_refused(read):
    with pytest.raises(ValueError, match="promises 10000000 vectors for 1 entries"):
        read(save(f"{BANNER}3 {10**7} 1\n1 1 1\n"), 3)


@pytest.mark.parametrize(("contents", "cause"), FAULTS.items(), ids=FAULTS.values())
def test_a_fault_is_named(read, contents, cause):
    with pytest.raises(ValueError, match=f"^my file.mtx: .*{cause}"):
        read(save(contents))


def test_the_public_examples(read, data):
    folder = data / "matrix_market"
    nist = np.diag([1, 10.5, 0.015, -280, 12])
    nist[[3, 0, 3], [1, 3, 4]] = 250.5, 6, 33.32
    expected = {
        "*nist_ex1*": nist.tolist(),
        "*eye3.mtx": np.eye(3).tolist(),
        "eye3_array.mtx": np.eye(3).tolist(),
        "*lines_indented.mtx": [[1]],
        "array_symmetric*": [[1, 22, 33], [22, 2, 44], [33, 44, 3]],
        "coordinate_symmetric*": [[0, 0, 10], [0, 0, 20], [10, 20, 30]],
    }
    for pattern, matrix in expected.items():
        found = [read(path)[0] for path in folder.rglob(pattern)]
        assert found and found == [matrix] * len(found)
    for name in ("vector_array", "vector_coordinate"):
        assert read(folder / f"{name}.mtx", 4) == [[101, 202, 0, 404]]
    assert read(folder / "2col_array.mtx", 3) == [[10, 11, 12], [20, 21, 22]]
    refused = {"eye3_pattern": "'pattern'", "row_3by4": "not square"}
    for name, cause in refused.items():
        with pytest.raises(ValueError, match=cause):
            read(folder / f"{name}.mtx")
