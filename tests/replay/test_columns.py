"""Columns of numbers, as people save them: the right values, or the cause."""

import gzip
from pathlib import Path

import numpy as np
import pytest

B, C = [1.5, -2000, 0.25], [4.0, 5.0, 6.5]
Z = [1.5 + 2j, -3j, 0.25 - 1e-3j]
COLUMN = "1.5\n-2000\n0.25\n"
TABLE = "1.5,4\n-2000,5\n0.25,6.5\n"

ONE = {
    "plain": COLUMN,
    "CRLF": COLUMN.replace("\n", "\r\n"),
    "CR": COLUMN.replace("\n", "\r"),
    "no last line end": COLUMN.rstrip(),
    "blank lines": "\n" + COLUMN.replace("\n", "\n \n"),
    "a title and a header": f"Load of run 12, in N\n\nb\n{COLUMN}",
    "comments": "# first\n1.5 % second\n-2000\n// third\n0.25\n",
    "the count first": f"3\n{COLUMN}",
    "a row": "1.5 -2000 0.25",
    "a row with commas": "1.5, -2000, 0.25,\n",
    "a list": "b = [1.5, -2e3, .25];",
    "quoted": '"b"\n"1.5"\n"-2000"\n"0.25"\n',
    "quoted decimal commas": '"1,5"\n-2000\n"0,25"\n',
    "Fortran": "  0.15D+01\n -0.2+004\n  25.0-002\n",
    "pandas": ",0\n0,1.5\n1,-2000\n2,0.25\n",
    "pandas without index": f"0\n{COLUMN}",
    "numbered, out of order": "node,b\n3,0.25\n1,1.5\n2,-2000\n",
    "numbered last": "value index\n1.5 0\n0.25 2\n-2000 1\n",
    "units below the names": "node,b\n-,N\n1,1.5\n2,-2000\n3,0.25\n",
    "a code fence": f"```csv\n{COLUMN}```\n",
    "R's table": '"b"\n"1" 1.5\n"2" -2000\n"3" 0.25\n',
    "remarks": COLUMN.replace("\n", ",checked\n"),
    "R": '"","x"\n"1",1.5\n"2",-2000\n"3",0.25\n',
    "PETSc's viewer": "Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n1.5\n-2000.\n"
    "Process [1]\n0.25\n",
    "PETSc for MATLAB": f"%Vec Object: 1 MPI process\nVec_0x8_0 = [\n{COLUMN}];\n",
    "UTF-16": COLUMN.encode("utf-16"),
    "a code page": f"Température\n{COLUMN}".encode("cp1252"),
    "gzipped": gzip.compress(COLUMN.encode("utf-8-sig")),
}
TWO = {
    "commas": TABLE,
    "spaces": TABLE.replace(",", "   "),
    "tabs": TABLE.replace(",", "\t"),
    "semicolons": "b;c\n" + TABLE.replace(",", ";") + ";\n",
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": TABLE.replace(",", "\t").replace(".", ","),
    "labels and remarks": 'name,b,c,note\nu1,1.5,4,"ok, fine"\nu2,-2000,5,\nu3,0.25,6.5,late\n',
    "rows": "1.5 -2000 0.25\n4 5 6.5\n",
    "pandas": ",0,1\n0,1.5,4\n1,-2000,5\n2,0.25,6.5\n",
}
COMPLEX = {
    "NumPy": " (1.5e+00+2e+00j)\n (0-3j)\n (2.5e-01+-1e-03j)\n",
    "MATLAB": "1.5+2i\n-3i\n0.25-0.001i\n",
    "spaced": "1.5 + 2 i\n0 - 3im\n0.25 - 1e-3i\n",
    "Fortran": "(1.5,2.0)\n( 0.0, -3.0D0)\n(0.25,-1.0E-003)\n",
    "named parts": "re,im\n1.5,2\n0,-3\n0.25,-1e-3\n",
    "imaginary parts first": "Im(b);Re(b)\n2;1.5\n-3;0\n-1e-3;0.25\n",
    "parts named in a comment": "# real imag\n1.5 2\n0 -3\n0.25 -1e-3\n",
}
FAULTS = {
    "node,b\n4,1.5\n7,2\n9,3\n": "column 'node' should number the rows .* b.txt:2",
    "x,b\n0,1.5\n0.5,2\n1,3\n": "column 'x' may not be a vector; .* b.txt:2",
    "row,col,value\n1,1,1.5\n2,1,2\n3,1,3\n": "column 'col' may not be a vector; .* b.txt:3",
    "Dear reader,\nno numbers.\n": "holds no rows of numbers, and starts with 'dear reader'",
    "1.5\nn/a\n0.25\n": "line 2 holds 'n/a', which is not a number",
    "b\nn/a\n2\n0.25\n": "2 rows of numbers for 3 unknowns, since line 2, 'n/a',",
    "1.5\n#DIV/0!\n0.25\n": "line 2 holds '#div/0!'",
    "1.5\n(2000)\n0.25\n": r"line 2 holds '\(2000\)'",
    "1.5 ? 0.25\n4 5 6.5\n": r"line 1 holds '\?'",
    "1.5,4,1\n2,,1\n0.25,6,1\n": "line 2 holds an empty cell",
    "1.5 4\n2\n0.25 6\n": "line 2 has 1 columns, but line 1 has 2",
    "1,5\n-2000,0\n0,25\n": "line 1 holds '1,5', which may be two numbers or one",
    "1,5\n-2000\n3\n": "line 1 holds '1,5'",
    "1.5;4\n-2,000;5\n0.25;6\n": "line 2 holds '-2,000', whose comma may be",
    "1 1.5\n2 -2000\n3 0.25\n": "first column may be row numbers .* b.txt:2",
}


def save(contents):
    Path("b.txt").write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return "b.txt"


@pytest.mark.parametrize(
    ("text", "vectors"),
    [
        pytest.param(text, vectors, id=name)
        for forms, vectors in [(ONE, [B]), (TWO, [B, C]), (COMPLEX, [Z])]
        for name, text in forms.items()
    ],
)
def test_every_form_gives_the_same_vectors(read, text, vectors):
    assert read(save(text), 3) == vectors


@pytest.mark.parametrize(("text", "cause"), FAULTS.items(), ids=FAULTS.values())
def test_a_fault_is_named(read, text, cause):
    with pytest.raises(ValueError, match=f"^b.txt: .*{cause}"):
        read(save(text), 3)


def test_columns_are_picked_by_name_or_number(read):
    save("step Load c\n1 1.5 4\n2 -2000 5\n3 0.25 6.5\n")
    assert read("b.txt:Load", 3) == read("b.txt:2", 3) == [B]
    assert read("b.txt:[13]", 3) == [[1, 2, 3], C]
    with pytest.raises(ValueError, match="no such column, only step, load, c"):
        read("b.txt:f", 3)


def test_two_columns_beside_complex_matrices_need_a_word(read):
    with pytest.raises(ValueError, match="real and imaginary parts, or two right-hand sides"):
        read(save(TABLE), 3, complex=True)
    assert read("b.txt:*", 3, complex=True) == [B, C]


@pytest.mark.parametrize(
    "text",
    [
        "4 -1\n2 5\n",
        "1 1 4\n1 2 -1\n2 1 2\n2 2 5\n",
        "i,j,value\n0,0,4\n0,1,-1\n1,0,2\n1,1,3\n1,1,2\n",
    ],
)
def test_a_matrix_is_dense_or_in_triplets(read, text):
    assert read(save(text)) == [[[4, -1], [2, 5]]]


def entries(order, separator=","):
    """Lines of an unsymmetric matrix: of its i, j, v or zero, or the line's number n."""
    cells = [(0, 0, 4), (0, 1, -1), (1, 0, 2), (1, 1, 5), (2, 2, 7), (2, 0, 3)]
    lines = ({"n": n, "i": i, "j": j, "v": v, "0": 0} for n, (i, j, v) in enumerate(cells))
    return "".join(separator.join(str(line[key]) for key in order) + "\n" for line in lines)


UNSYMMETRIC = [[[4, -1, 0], [2, 5, 0], [3, 0, 7]]]


@pytest.mark.parametrize(
    "text",
    [
        "col,row,value\n" + entries("jiv"),
        "value;J;I\n" + entries("vji", ";"),
        "row_idx,data,col_idx\n" + entries("ivj"),
        '"Column index","Row index","Stiffness"\n' + entries("jiv"),
        "column number  row number  value\n" + entries("jiv", " "),
        "# columns: jcol, irow, a\n# written by hand\n" + entries("jiv", " "),
        "A title\nc,r,k\n-,-,N/m\n" + entries("jiv"),
        ",col,row,value\n" + entries("njiv"),
        "im,re,col,row\n" + entries("0vji"),
        "# my stiffness matrix\n" + entries("ijv", " "),
        "3,3,6\n" + entries("ijv"),
    ],
)
def test_triplets_go_by_their_header(read, text):
    assert read(save(text)) == UNSYMMETRIC


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("to,from,weight\n" + entries("jiv"), "'to,from,weight', does not tell rows from"),
        ("# each line has a column, a row and a value\n" + entries("jiv"), "does not tell rows"),
        ("row,col,mass,k\n" + entries("ij0v"), "one column of values.* mass, k; .* b.txt:NAME"),
        ("row,col,value\n0,0.5,1\n1,1,1\n", "row, col must hold whole numbers"),
    ],
)
def test_a_header_that_leaves_a_doubt_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(save(text))


def test_a_header_that_leaves_no_doubt_is_enough(read):
    assert read(save("col,row,mass,k\n" + entries("ji0v")) + ":k") == UNSYMMETRIC
    assert read(save("to,from,weight\n1,1,4\n1,2,3\n2,1,3\n2,2,5\n")) == [[[4, 3], [3, 5]]]
    assert read(save("row,col,value\n0,0,4\n1,1,5\n2,2,6\n")) == [np.diag([4, 5, 6]).tolist()]
    assert read(save("row a b\n2 2 5\n1 4 -1\n")) == [[[4, -1], [2, 5]]]


@pytest.mark.parametrize("scale", [1e-150, 1e150j + 1e-150])
def test_no_digit_is_lost(read, scale):
    table = scale * np.random.default_rng(0).normal(size=(5, 2))
    np.savetxt("b.csv", table, delimiter=",")
    assert read("b.csv", 5) == table.T.tolist()
