"""One reader for every table: a container becomes a Sheet, and that a float array in one order."""

from cvxnear.nearest.tables.aligning import read_aligned
from cvxnear.nearest.tables.cells import read_numbers
from cvxnear.nearest.tables.containers import as_sheet, is_from_library, is_list_of_pairs
from cvxnear.nearest.tables.square import Table, read_table, variables_without_data
