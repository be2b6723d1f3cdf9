"""Tables in Markdown and in LaTeX, with all special characters escaped."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    # After a line's end, LaTeX would take these for its arguments.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\N{MINUS SIGN}": "$-$",
    "±": r"$\pm$",
    "°": r"$^\circ$",
    "\N{MICRO SIGN}": r"$\mu$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
}
# pdfLaTeX has Greek letters only in mathematics, and only those that look like no Latin one.
_GREEK = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"
_SMALL_GREEK = f"{_GREEK} alpha beta epsilon zeta eta iota kappa mu nu rho tau chi"
_LATEX |= {
    unicodedata.lookup(f"greek {size} letter {name}".lower().replace("lambda", "lamda")): (
        f"$\\{name}$"
    )
    for size, names in (("capital", _GREEK.title()), ("small", _SMALL_GREEK))
    for name in names.split()
}


@dataclass(frozen=True)
class Cell:
    """Either any `text`, or a formatted `number` with its `interval`."""

    text: str = ""
    number: str = ""
    interval: str = ""

    def __str__(self) -> str:
        return f"{self.text}{self.number} {self.interval}".strip()


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header. The first `labels` columns say what a row is."""

    caption: str
    header: list[Cell]
    body: list[list[Cell]]
    labels: int


def as_markdown(tables: Sequence[Table]) -> str:
    """Each table under its caption."""
    blocks = []
    for table in tables:
        header, *body = (
            [_markdown_text(cell.text) or str(cell) for cell in line]
            for line in (table.header, *table.body)
        )
        rule = ["---"] * table.labels + ["---:"] * (len(header) - table.labels)
        lines = (f"| {' | '.join(line)} |\n" for line in (header, rule, *body))
        blocks.append(f"{_markdown_text(table.caption)}\n\n{''.join(lines)}")
    return "\n".join(blocks)


def as_latex(tables: Sequence[Table]) -> str:
    """LaTeX floats for `\\input`, with each interval beneath its number."""
    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        body = []
        for line in table.body:
            if any(cell.interval for cell in line):
                small = (rf"\scriptsize{_math(it.interval)}" if it.interval else "" for it in line)
                body += [_latex_line(line) + "[-0.6ex]", " & ".join(small) + r" \\[0.6ex]"]
            else:
                body.append(_latex_line(line))
        # Intervals need both columns of a page.
        kind = "table*" if len(body) > len(table.body) else "table"
        lines += [
            rf"\begin{{{kind}}}",
            r"\centering",
            rf"\caption{{{_latex_text(table.caption)}}}",
            rf"\begin{{tabular}}{{{('l' * table.labels).ljust(len(table.header), 'r')}}}",
            r"\toprule",
            _latex_line(table.header),
            r"\midrule",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            rf"\end{{{kind}}}",
            "",
        ]
    return "\n".join(lines)


def _one_line(text: str) -> str:
    return " ".join("".join(it if it.isprintable() else " " for it in text).split())


def _markdown_text(text: str) -> str:
    # An underscore within a word marks nothing.
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _one_line(text))


def _latex_text(text: str) -> str:
    escaped = "".join(_LATEX.get(sign, sign) for sign in _one_line(text))
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # A pair of these would become one sign.


def _latex_line(line: list[Cell]) -> str:
    return " & ".join(_latex_text(cell.text) + _math(cell.number) for cell in line) + r" \\"


def _math(number: str) -> str:
    number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", number).replace("inf", r"\infty")
    return f"${number}$" if number else ""
