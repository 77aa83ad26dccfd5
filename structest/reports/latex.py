"""Rows of text as a LaTeX table that fits the page, for pdflatex.

Widths are in ems of Computer Modern, and are a little too large for most text.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np

_SIZES = {"": 32.5, r"\small": 35.5, r"\footnotesize": 38.5}
"""The narrowest line of the article class at 10, 11 or 12 points, in ems of each size of type."""

_MOST_LINES = 38  # on a page of that class, with room for a caption
_GAP = 0.8
_BREAK = r"\allowbreak{}"
_LONGEST_WORD, _LEAST_WRAPPED = 18, 11.0
_WIDTHS = {" ,.:;!'|ijlf[]": 0.34, "()/Irst": 0.42, "mw%&@#+=<>MW": 1.03, "-hnbdpquvxyk": 0.58}

_GREEK = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho"
_GREEK += " varsigma sigma tau upsilon phi chi psi omega"
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_SIGNS = "ϵepsilon ϑvartheta ϕphi ϖvarpi ϱvarrho µmu ≤leq ≥geq ≠neq ≈approx ±pm ×times ∞infty"
_SIGNS += " →to ·cdot ∆Delta ∑sum ∂partial √surd ∈in ℓell −- ′'"
_MATHEMATICS = (
    {chr(ord("α") + k): name for k, name in enumerate(_GREEK.split())}
    | {chr(ord("Α") + k): name for k, name in enumerate(_CAPITALS.split()) if name != "-"}
    | {sign[0]: sign[1:] for sign in _SIGNS.split()}
)
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "†": r"\dag{}"}
    # After the end of a row, these would be read as its options.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {sign: f"$\\{name}$" if name[1:] else f"${name}$" for sign, name in _MATHEMATICS.items()}
    | {sign: f"$^{k}$" for k, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {sign: f"$_{k}$" for k, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
)


def _escaped(text: str) -> str:
    """Greek loses its accents, which the mathematical letters do not have."""
    bare = (unicodedata.normalize("NFD", sign)[0] for sign in text)
    text = "".join(b if b in _MATHEMATICS else s for b, s in zip(bare, text, strict=True))
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text.translate(_LATEX))


def _width(text: str) -> float:
    def of(sign: str) -> float:
        usual = 0.8 if sign.isupper() or not sign.isascii() else 0.52
        return next((width for signs, width in _WIDTHS.items() if sign in signs), usual)

    return sum(map(of, text)) + 0.25 * len(re.findall(r"-\d", text))


def _pieces(text: str) -> list[str]:
    """A line may break after each."""
    return re.findall(rf"[^ _+]{{1,{_LONGEST_WORD}}}[ _+]?|[ _+]", text)


def _wrapped(text: str, width: str, side: str = r"\raggedright") -> str:
    broken = (_escaped(piece) + _BREAK * (piece[-1] != " ") for piece in _pieces(text))
    return rf"\parbox[t]{{{width}}}{{{side}\strut {''.join(broken).removesuffix(_BREAK)}\strut}}"


def _least_width(cells: Sequence[str], numeric: bool) -> float:
    """Headings and text may wrap. Numbers and intervals may not."""
    whole = [c for c in cells[1:] if re.fullmatch(r"[-\d\[\](), .e+*†]*", c)] if numeric else []
    words = [piece for cell in cells for piece in _pieces(cell)]
    text = 0.0 if numeric else min(max(map(_width, cells[1:]), default=0.0), _LEAST_WRAPPED)
    return max([text, *map(_width, [*whole, *words])])


def _panels(least: np.ndarray, labels: int) -> Iterator[list[int]]:
    """The columns of each table that a wide one is cut into. Each repeats the labels."""
    room, costs = max(_SIZES.values()), least + _GAP
    while costs[:labels].sum() + costs[labels:].max(initial=0) > room and labels:
        labels -= 1
    shown = list(range(labels))
    for column in range(labels, len(least)):
        if costs[[*shown, column]].sum() - _GAP > room and len(shown) > labels:
            yield shown
            shown = list(range(labels))
        shown.append(column)
    yield shown


def _fitted(natural: np.ndarray, least: np.ndarray, numeric: np.ndarray) -> tuple[str, np.ndarray]:
    """The largest type in which nothing wraps, or else the smallest, and the columns' widths."""
    for size, line in _SIZES.items():
        if natural.sum() <= (room := line - _GAP * (len(natural) - 1)):
            return size, natural
    widths, spare = least.copy(), max(room - least.sum(), 0.0)
    for kind in (~numeric, numeric):  # text gets the room before headings do
        wanted = (natural - least) * kind
        share = min(spare / max(wanted.sum(), 1e-9), 1.0)
        widths, spare = widths + share * wanted, spare - share * wanted.sum()
    return size, widths


def latex_table(
    rows: Sequence[Sequence[str]], numeric: Sequence[bool], foot: int, note: str
) -> str:
    """The first row is the heading, and the last `foot` rows are set apart."""
    columns, right = list(zip(*rows, strict=True)), np.array(numeric, bool)
    if not columns:
        return ""
    natural = np.array([max(map(_width, cells)) for cells in columns])
    least = np.minimum(list(map(_least_width, columns, numeric)), natural)
    panels = list(_panels(least, max(int(right.argmax()), 1)))
    tables = []
    for shown in panels:
        size, widths = _fitted(natural[shown], least[shown], right[shown])
        lines, height = [], 0
        for row in rows:
            cells, spans = [], [1]
            for k, width in zip(shown, widths, strict=True):
                side, wraps = (
                    r"\raggedleft" if numeric[k] else r"\raggedright",
                    _width(row[k]) > width + 1e-9,
                )
                cells.append(
                    _wrapped(row[k], f"{width:.2f}em", side) if wraps else _escaped(row[k])
                )
                spans.append(ceil(1.15 * _width(row[k]) / width) if wraps else 1)
            lines.append(" & ".join(cells) + r" \\")
            height += max(spans)
        if foot:
            lines.insert(-foot, r"\midrule")
        ending, whole = [r"\bottomrule"], widths.sum() + _GAP * (len(shown) - 1)
        if note and shown is panels[-1]:
            whole = max(whole, min(_width(note), _SIZES[size] / 1.5))
            text = _wrapped(note, f"{whole:.2f}em", r"\footnotesize\raggedright")
            ending.append(rf"\multicolumn{{{len(shown)}}}{{@{{}}l@{{}}}}{{{text}}} \\")
            height += ceil(_width(note) / whole)
        kind = "longtable" if height > _MOST_LINES else "tabular"
        sides = "".join("r" if numeric[k] else "l" for k in shown)
        head = [r"\toprule", lines[0], r"\midrule", *[r"\endhead"] * (kind == "longtable")]
        start = rf"{{{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}" + r"\noindent" * (
            kind == "tabular"
        )
        body = [start, rf"\begin{{{kind}}}{{@{{}}{sides}@{{}}}}", *head, *lines[1:], *ending]
        tables.append("\n".join([*body, rf"\end{{{kind}}}}}"]) + "\n")
    return "\n\\medskip\n".join(tables)
