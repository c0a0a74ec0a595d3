"""What a check found, to test in code and to read."""

import textwrap
from dataclasses import dataclass

_MARKS = {True: "ok", False: "FAIL", None: "note"}


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Attributes:
        check: its name.
        passed: None for a remark, or for a check that could not be made.
        text: what was found.
        spoils: which results the fault makes wrong.
        slip: its likely cause.

    Examples:
        >>> family = gj.Family(lambda y, rate: -rate * y, support="positive", links={"rate": "log"})
        >>> finding = gj.check_family(family).findings[0]
        >>> finding.check, finding.passed
        ('finite', True)
    """

    check: str
    passed: bool | None
    text: str
    spoils: str = ""
    slip: str = ""


@dataclass(frozen=True, repr=False)
class Report:
    """The findings of `check_family` or `compare`. It prints as text, and is true if `ok`.

    Attributes:
        subject: the name of the family.
        findings: a `Finding` for each check.

    Examples:
        >>> model = gj.Model(gj.families.poisson(), np.ones(4), [1, 2, 4, 5])
        >>> report = gj.compare(model, score=lambda b: 4 * np.exp(b) - 12)
        >>> report.ok, list(report.problems)
        (False, ['score'])
    """

    subject: str
    findings: tuple[Finding, ...]

    @property
    def problems(self) -> dict[str, Finding]:
        """The checks that failed, by name."""
        return {finding.check: finding for finding in self.findings if finding.passed is False}

    @property
    def ok(self) -> bool:
        """Whether no check failed."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"{self.subject}: {'ok' if self.ok else 'FAILED ' + ', '.join(self.problems)}"]
        width = max((len(finding.check) for finding in self.findings), default=0)
        for finding in self.findings:
            head = f"  {_MARKS[finding.passed]:4}  {finding.check:{width}}  "
            indent = " " * len(head)
            lines.append(textwrap.fill(finding.text, 110, initial_indent=head, subsequent_indent=indent))
            for label, text in (("Spoils", finding.spoils), ("Likely slip", finding.slip)):
                if text:
                    lines.append(
                        textwrap.fill(f"{label}: {text}", 110, initial_indent=indent, subsequent_indent=indent)
                    )
        return "\n".join(lines)


def first_line(error: Exception) -> str:
    """An error of the user's code, short enough for a report."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
