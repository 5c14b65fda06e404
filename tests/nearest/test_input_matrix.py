"""What is made of a matrix and its arguments once they are plain arrays."""

import numpy as np
import pytest

from cvxnear.model import Options
from cvxnear.nearest.arguments import restrict_request
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.input_matrix import read_matrix
from cvxnear.nearest.repair import solve_request
from cvxnear.nearest.request import EntryArguments, Notes, Request
from cvxnear.nearest.tables import read_table, variables_without_data
from cvxnear.nearest.tables.cells import read_number

from support.matrices import indefinite
from support.one_call import N, W, close, reference

PHASES = np.exp(1j * np.arange(N))
HERMITIAN = indefinite(N) * np.outer(PHASES, PHASES.conj())


def request_for(values, is_correlation=True, arguments=None):
    settings = CallSettings("C", is_correlation, True, 0, Options())
    return Request(values, range(N), arguments or EntryArguments(), settings, "C")


@pytest.mark.parametrize("is_correlation", [True, False])
@pytest.mark.parametrize(
    "values", [HERMITIAN, np.where(np.tri(N), HERMITIAN, np.nan), HERMITIAN + 1e-9j]
)
def test_a_complex_matrix_is_mirrored_by_the_conjugate(values, is_correlation):
    notes = Notes()
    matrix = read_matrix(request_for(values, is_correlation), notes)
    close(matrix, HERMITIAN, 1e-15)
    assert np.array_equal(matrix, matrix.T.conj()) and not notes.warnings


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (indefinite(N) + 0.1j * (1 - np.eye(N)), "not Hermitian.*conjugate"),
        (HERMITIAN + 0.1j * np.eye(N), "diagonal must be real"),
    ],
)
def test_a_complex_matrix_that_is_not_hermitian(values, cause):
    with pytest.raises(ValueError, match=cause):
        read_matrix(request_for(values), Notes())


def test_complex_numbers_as_programs_write_them():
    for cell in ["(0.3-0.1j)", "0.3-0.1i", " 0.3 - 0.1i", np.complex128(0.3 - 0.1j)]:
        assert read_number(cell) == 0.3 - 0.1j
    assert [read_number(cell) for cell in ["j", "i", "(0.3)"]] == [None] * 3


@pytest.mark.parametrize("weight", [{}, {2: np.nan}, {2: np.inf}])
def test_the_arguments_of_a_variable_without_data_are_not_looked_at(weight):
    C = indefinite(N)
    C[2] = C[:, 2] = np.nan
    kept = np.flatnonzero(~variables_without_data(C))
    weights = dict(zip(kept.tolist(), W[kept], strict=True)) | weight
    arguments = EntryArguments(weights, lower={(0, 2): np.inf}).aligned(read_table(C, "C"))
    request = restrict_request(request_for(C, False, arguments), kept)
    assert request.labels == [0, 1, 3, 4, 5]
    expected = reference(np.delete(np.delete(C, 2, 0), 2, 1), np.sqrt(np.outer(W[kept], W[kept])))
    close(solve_request(request, False).matrix, expected)
