"""The outcome of a verification, as plain data."""

from dataclasses import astuple, dataclass, replace
from typing import Any

from cvxnear.runtime.text import html_element, html_table, printable, text_table

HEADER = ("check", "residual", "limit", "result", "note")
RESULTS = {True: "passed", False: "FAILED", None: "not checked"}


class Unsupported(Exception):
    """A check cannot be done on this problem. The message says why, and goes into the report."""


@dataclass(frozen=True)
class Check:
    """One row of the report. `passed` is None if the check could not be done or was undecided."""

    name: str
    passed: bool | None
    residual: float | None = None
    limit: float | None = None
    note: str = ""

    @classmethod
    def measured(cls, name: str, residual: float, limit: float, if_failed: str = "") -> "Check":
        """A check that passes if residual ≤ limit, and otherwise has the note `if_failed`."""
        passed = bool(residual <= limit)
        return cls(name, passed, float(residual), limit, "" if passed else if_failed)

    def undecided(self, note: str) -> "Check":
        """This check with its numbers, but as neither passed nor failed, for this reason."""
        return replace(self, passed=None, note=note)

    def cells(self) -> tuple[str, ...]:
        """This check as a row of text: name, residual, limit, result and note."""
        numbers = ("-" if x is None else f"{x:.1e}" for x in (self.residual, self.limit))
        result = RESULTS[self.passed]
        if self.passed is None and self.residual is not None:
            result = "inconclusive"
        return (self.name, *numbers, result, self.note)


@dataclass(frozen=True, repr=False)
class Verification:
    """What `verify` found. Rows are in `checks`, and by name: `report["stationarity"]`.

    `ok` is True if no check failed and the checks done establish optimality (or the
    infeasibility or unboundedness that `status` claims).
    """

    __module__ = "cvxnear"  # pickles use the public name

    status: str | None
    checks: tuple[Check, ...]
    established: bool
    notes: tuple[str, ...] = ()

    @property
    def failures(self) -> tuple[Check, ...]:
        """The checks that failed. Those that are undecided are not among them."""
        return tuple(check for check in self.checks if check.passed is False)

    @property
    def ok(self) -> bool:
        """Whether no check failed, and those that passed establish the status."""
        return self.established and not self.failures

    @property
    def verdict(self) -> str:
        """The outcome in brief: "yes", "NO", or why the answer could not be checked."""
        if self.ok or self.failures:
            return "yes" if self.ok else "NO"
        # Each note is listed once, under the name of the first check that has it.
        undecided = [check for check in self.checks if check.passed is None and check.note]
        names = {check.note: check.name for check in reversed(undecided)}
        listed = [f"{name}: {note}" for note, name in reversed(names.items())]
        return f"could not be checked ({'; '.join([*listed, *self.notes])})"

    @property
    def summary(self) -> str:
        """The report's first line: the outcome, any checks that failed, and the status."""
        if self.failures:
            verdict = "FAILED: " + ", ".join(check.name for check in self.failures)
        else:
            verdict = "Verified" if self.ok else "Not verified"
        return f"{verdict} (status: {self.status or 'unsolved'})"

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __repr__(self) -> str:
        lines = text_table([HEADER, *(check.cells() for check in self.checks)])
        return printable("\n".join([self.summary, *map(str.rstrip, lines), *self.notes]))

    def _repr_html_(self) -> str:
        table = html_table([check.cells() for check in self.checks], HEADER, self.summary)
        return table + "".join(html_element("p", note) for note in self.notes)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"checks": tuple(map(astuple, self.checks))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles hold the checks as tuples; those of the first release hold them as they are."""
        checks = (row if isinstance(row, Check) else Check(*row) for row in state["checks"])
        vars(self).update(state, checks=tuple(checks))


def failures_as_undecided(checks: list[Check], note: str) -> list[Check]:
    """The checks, with each failure turned into an undecided check that has this note."""
    return [check.undecided(note) if check.passed is False else check for check in checks]


def all_passed(checks: list[Check]) -> bool:
    return all(check.passed for check in checks)


def any_failed(checks: list[Check]) -> bool:
    return any(check.passed is False for check in checks)
