"""Products in dense blocks, and with blocks of columns, against plain dense ones."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from msfem_dolfinx.linalg.native import symmetric_product, times
from msfem_dolfinx.linalg.row_blocks import RowBlocks


@given(st.integers(0, 80), st.integers(1, 12), st.integers(1, 6), st.integers(0, 1000))
def test_row_blocks(height, count, slots, seed):
    random, width = np.random.default_rng(seed), 9
    columns = np.array([random.permutation(width)[:slots] for _ in range(count)])
    columns[random.random(columns.shape) < 0.3] = -1
    groups, entries = random.integers(count, size=height), random.standard_normal((height, slots))
    dense = np.zeros((height, width + 1))
    np.put_along_axis(dense, columns[groups], entries, axis=1)
    dense, matrix = dense[:, :-1], RowBlocks(entries, groups, columns, width)
    x, y = random.standard_normal(width), random.standard_normal(height)
    assert matrix @ x == pytest.approx(dense @ x)
    assert matrix.transposed_times(y) == pytest.approx(y @ dense)
    chosen = random.permutation(height)[: height // 2]
    assert matrix.rows(chosen).has_sorted_indices
    np.testing.assert_array_equal(matrix.rows(chosen).toarray(), dense[chosen])


@pytest.mark.parametrize("count", [0, 1, 3, 4, 7, 8, 15, 16, 37])
def test_a_sparse_matrix_times_columns(count):
    random = np.random.default_rng(count)
    matrix = sparse.random_array((23, 31), density=0.2, format="csr", rng=random)
    columns = random.standard_normal((count, 31)).T
    assert times(matrix, columns) == pytest.approx(matrix.toarray() @ columns)


@given(st.integers(1, 40), st.integers(1, 3), st.floats(0, 1), st.integers(0, 1000))
def test_the_ranks_shares_of_a_symmetric_product(size, ranks, density, seed):
    random = np.random.default_rng(seed)
    half = sparse.random_array((size, size), density=density, rng=random)
    matrix, x = (half + half.T).tocsr(), random.standard_normal(size)
    ends = [0, *np.sort(random.integers(size + 1, size=ranks - 1)), size]
    shares = [symmetric_product(matrix[a:b], a)(x) for a, b in pairwise(ends)]
    assert sum(shares) == pytest.approx(matrix.toarray() @ x)
