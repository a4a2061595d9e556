"""A study's tables as LaTeX."""

import re
import unicodedata
from collections.abc import Sequence

from sparsefir._studies.markup import printable
from sparsefir._studies.sheets import Sheet

_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = f"{_CAPITALS} {_CAPITALS.lower()} alpha beta epsilon zeta eta iota kappa mu nu rho tau chi"


def _greek(name: str) -> str:
    case, spelling = "SMALL" if name.islower() else "CAPITAL", name.upper().replace("MBDA", "MDA")
    return unicodedata.lookup(f"GREEK {case} LETTER {spelling}")


_LATEX = {
    **{_greek(name): f"$\\{name}$" for name in _GREEK.split()},
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # which would follow a \\
    **{character: f"${character}$" for character in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "\N{EN DASH}": "--",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{MINUS SIGN}": "$-$",
    "\N{INFINITY}": r"$\infty$",
}


def as_latex(sheet: Sheet) -> str:
    """Return a tabular for the package booktabs, to be put in a float with ``\\input``."""

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(_escaped, cells)) + r" \\"

    columns = "l" * sheet.labels + "r" * (len(sheet.header) - sheet.labels)
    head = [f"% {sheet.caption}", rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
    body = [line(sheet.header), r"\midrule", *map(line, sheet.lines)]
    return "\n".join([*head, *body, r"\bottomrule", r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    """Return a cell as text, or as mathematics if it is a number with a sign or an exponent."""
    if number := re.fullmatch(r"(-?[\d.]+)e([-+]\d+)", text):
        factor = "" if number[1] == "1" else rf"{number[1]} \cdot "
        return f"${factor}10^{{{int(number[2])}}}$"
    return re.sub(r"^-(?=\d)", "$-$", "".join(_LATEX.get(each, each) for each in printable(text)))
