"""Files become the sequence that was recorded, or an error on every rank."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import chain, to_array, to_mat, to_sparse, to_vec

from rbpc._petsc.comm import Comm
from rbpc._replay.budget import Budget
from rbpc._replay.recording import Recording

parallel = pytest.mark.parallel([1, 2, 3])

MATRICES = [chain(np.arange(1.0, 6) + step) for step in range(11)]
VECTORS = [np.arange(6.0) - step for step in range(11)]
RANK, RANKS = PETSc.COMM_WORLD.rank, PETSc.COMM_WORLD.size
A, b = MATRICES[0], VECTORS[0]
formats = pytest.mark.parametrize("suffix", [".bin", "_{}.mtx"])


def played(matrices, rhs, **settings):
    with closing(Recording(Comm(), [matrices], [rhs], **settings)) as recording:
        return [
            (to_sparse(A).toarray().tolist(), to_array(b).tolist(), changed)
            for A, b, changed in recording.play()
        ]


def expected(matrices, vectors, changes):
    systems = zip(matrices, vectors, changes, strict=True)
    return [(A.toarray().tolist(), b.tolist(), changed) for A, b, changed in systems]


@formats
@parallel
def test_systems_come_in_natural_order(save, suffix):
    names = save(f"my A{suffix}", MATRICES), save(f"my b{suffix}", VECTORS)
    assert played(*names) == expected(MATRICES, VECTORS, [True] * 11)


@formats
@parallel
def test_one_of_either_goes_with_many_of_the_other(save, suffix):
    one_matrix = played(save(f"A{suffix}", [A]), save(f"b{suffix}", VECTORS[:3]))
    assert one_matrix == expected([A] * 3, VECTORS[:3], [True, False, False])
    one_vector = played(save(f"K{suffix}", MATRICES[:3]), save(f"f{suffix}", [b]))
    assert one_vector == expected(MATRICES[:3], [b] * 3, [True] * 3)


@parallel
def test_a_change_on_one_rank_is_a_change_and_a_repeat_is_none(save):
    value, pattern = A.tolil(), A.tolil()
    value[5, 5], pattern[5, 0] = 99, 7
    matrices = [A, A, value, pattern, A]
    systems = played(save("A.bin", matrices), save("b.bin", [b]))
    assert systems == expected(matrices, [b] * 5, [True, False, True, True, True])


@parallel
def test_ranks_may_outnumber_rows(save):
    tiny, rhs = scipy.sparse.csr_matrix([[2.0]]), np.array([3.0])
    assert played(save("A.mtx", [tiny]), save("b.bin", [rhs])) == [([[2]], [3], True)]


@parallel
def test_files_from_a_petsc_with_long_indices(save):
    names = save("A.bin", [A], ">i8"), save("b.bin", [b], ">i8")
    assert played(*names) == expected([A], [b], [True])


@parallel
def test_what_petsc_writes_to_one_viewer(save):
    viewer = PETSc.Viewer().createBinary("all.bin", "w")
    viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
    for matrix, vector in [(to_mat(A), b), (to_mat(MATRICES[1]).convert("dense"), VECTORS[1])]:
        viewer(matrix)
        viewer(to_vec(vector))
    viewer.popFormat()
    viewer.destroy()
    save("written", [])
    assert played("all*", "all*") == expected(MATRICES[:2], VECTORS[:2], [True, True])


@parallel
def test_the_block_size_is_kept(save):
    save("A.bin.info", [b"-matload_block_size 3\n"])
    recording = Recording(Comm(), [save("A.bin", [A])], [save("b.bin", [b])])
    assert [A.getBlockSize() for A, _, _ in recording.play()] == [3]


@parallel
def test_asymmetry_is_seen_late_in_the_sequence_and_beside_huge_rows(save):
    penalised = A.tolil()
    penalised[0, 0] = 1e30
    skewed = penalised.copy()
    skewed[4, 5] *= 1.01
    rhs = [save("b.bin", [b])]
    assert Recording(Comm(), [save("A.bin", [A, penalised])], rhs).symmetric
    assert not Recording(Comm(), [save("A.bin", [A, skewed])], rhs).symmetric


@pytest.mark.parametrize("block", [1, 2])
@parallel
def test_what_petsc_writes_of_a_symmetric_matrix_is_refused_or_made_whole(save, block):
    whole = scipy.sparse.kron(A, np.eye(block) + 1, "csr")
    start, stop = (block * (6 * rank // RANKS) for rank in (RANK, RANK + 1))
    rows, sizes = whole[start:stop], (stop - start, 6 * block)
    matrix = PETSc.Mat().createAIJ(
        (sizes, sizes), block, csr=(rows.indptr, rows.indices, rows.data)
    )
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    viewer = PETSc.Viewer().createBinary("A.bin", "w")
    viewer(matrix)
    viewer(matrix.convert("sbaij"))
    viewer.destroy()
    load = np.ones(6 * block)
    rhs = save("b.bin", [load])
    # The block size is found without the file in which PETSc notes it.
    for name in ("A.bin", save("copy.bin", [Path("A.bin").read_bytes()])):
        with pytest.raises(ValueError, match=r"matrix 2: .*upper triangle.*-mat_type sbaij"):
            played(name, rhs)
        systems = played(name, rhs, mat_type="sbaij")
        assert [system[0] for system in systems] == [whole.toarray().tolist()] * 2


@pytest.mark.parametrize(
    ("name", "matrix", "mat_type", "warned"),
    [
        ("A.mtx", scipy.sparse.triu(A), "", "A.mtx"),
        ("A.bin", scipy.sparse.tril(A), "", "A.bin"),
        ("A.bin", scipy.sparse.triu(A), "aij", ""),
        ("A.bin", scipy.sparse.eye(6), "", ""),
        ("A.bin", scipy.sparse.block_diag([A[:2, :2]] * 3), "", ""),
        ("A.bin", A, "sbaij", ""),
    ],
)
@parallel
def test_any_other_triangle_is_taken_as_it_is_but_noted(save, name, matrix, mat_type, warned):
    recording = Recording(Comm(), [save(name, [matrix])], [save("b.bin", [b])], mat_type=mat_type)
    assert recording.triangle == warned
    assert [(to_sparse(A) != matrix).nnz for A, _, _ in recording.play()] == [0]


@formats
@parallel
def test_reading_stops_when_its_share_of_the_budget_has_gone(save, suffix):
    names, spent = (save(f"A{suffix}", MATRICES), save(f"b{suffix}", VECTORS)), Budget(Comm(), 0)
    assert played(*names, budget=spent) == expected(MATRICES[:2], VECTORS[:2], [True] * 2)
    assert not Recording(Comm(), names[:1], names[1:], budget=spent).whole


def with_last(item, value):
    item = item.copy()
    (item if item.ndim == 1 else item.data)[-1] = value
    return item


@formats
@pytest.mark.parametrize(
    ("matrices", "vectors", "message"),
    [
        ([A, A], [b, b, b], "2 matrices in A.* but 3 right-hand sides in b"),
        ([A, A[:5, :5]], [b], r"^A.*2.*: it has 5 rows but A.*1.* has 6"),
        ([A], [b[:5]], "^b.*: it has 5 rows but A.* has 6"),
        ([A[:5]], [b], "^A.*: the matrix is not square, but 5 by 6"),
        ([A, with_last(A, np.nan)], [b], "^A.*2.*: it holds NaN or infinity in row 6"),
        ([A], [with_last(b, np.inf)], "^b.*: it holds NaN or infinity in row 6"),
        ([b], [A], "^A.*: .*swapped"),
    ],
)
@parallel
def test_systems_that_do_not_fit_are_refused(save, suffix, matrices, vectors, message):
    with pytest.raises(ValueError, match=message):
        played(save(f"A{suffix}", matrices), save(f"b{suffix}", vectors))


def with_integer(position, value):
    return lambda data: data[: 4 * position] + value.to_bytes(4) + data[4 * position + 4 :]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:10], "truncated"),
        (lambda data: data + bytes(16), "no matrix or vector starts at byte"),
        (with_integer(3, 2**31 - 1), "truncated: the header at byte 0 promises"),
        (with_integer(4, 9), "do not add up"),
        (with_integer(4 + 6 + A.nnz - 1, 6), "outside its 6 columns"),
    ],
)
@parallel
def test_a_damaged_binary_file_is_refused(save, damage, cause):
    data = Path(save("whole.bin", [A])).read_bytes()
    with pytest.raises(ValueError, match=f"^A.bin: .*{cause}"):
        played(save("A.bin", [damage(data)]), save("b.bin", [b]))


@parallel
def test_a_missing_file_and_a_folder_are_refused(save):
    with pytest.raises(ValueError, match=r"^b_\*\.mtx: No such file"):
        played(save("A.bin", [A]), "b_*.mtx")
    with pytest.raises(ValueError, match=r"^\.: it is a folder"):
        played("A.bin", ".")
