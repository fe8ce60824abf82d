"""A page of headings, paragraphs and tables, as Markdown or as LaTeX."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

Table = Sequence[Sequence[Any]]  # Its first row is the headings.
Block = str | Table  # Text is Markdown, and a heading if it starts with #.

_SYMBOLS = {"α": r"$\alpha$", "σ": r"$\sigma$", "±": r"$\pm$", "µ": r"$\mu$", "%": r"\%", "_": r"\_", "&": r"\&"}
_PATTERNS = {
    r"\*\*(.+?)\*\*": r"\\textbf{\1}",
    r"\*(.+?)\*": r"\\emph{\1}",
    r"`(.+?)`": r"\\texttt{\1}",
    r'"(.+?)"': r"``\1''",
    r"\bf0\b": r"$f_0$",
    r"\btc\b": r"$t_c$",
    r"\b(\d[\d.]*)e(-?)\+?0*(\d+)\b": r"$\1 \\times 10^{\2\3}$",
    r"(?<![\w{])-(?=\d)": r"$-$",
}


def markdown(blocks: Sequence[Block]) -> str:
    def table(rows: Table) -> str:
        lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

    return "\n\n".join(block if isinstance(block, str) else table(block) for block in blocks) + "\n"


def _latex_text(text: str) -> str:
    text = text.translate(str.maketrans(_SYMBOLS))
    for pattern, replacement in _PATTERNS.items():
        text = re.sub(pattern, replacement, text)
    return text.replace("$$", "")


def latex(blocks: Sequence[Block], name: str) -> str:
    r"""For \input, a float for each table, captioned by the text before it. With graphicx, a wide one shrinks.

    Their labels are tab:name, tab:name-2 and so on.
    """
    labels = (f"tab:{name}" + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    lines, caption = [r"\providecommand{\resizebox}[3]{#3}"], []
    for block in blocks:
        if isinstance(block, str):
            heading = re.sub(r"^#+ (Table \w+: )?", "", block)
            caption.append(_latex_text(block if heading == block else f"{heading[0].upper()}{heading[1:]}."))
            continue
        headings, *rows = (" & ".join(_latex_text(str(cell)) for cell in row) + r" \\" for row in block)
        lines += ["", r"\begin{table*}", r"\centering\footnotesize"]
        lines += [rf"\caption{{{' '.join(caption)}}}", rf"\label{{{next(labels)}}}"]
        lines += [r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"]
        lines += [rf"\begin{{tabular}}{{{'l' * len(block[0])}}}", r"\hline", headings, r"\hline", *rows, r"\hline"]
        lines += [r"\end{tabular}}", r"\end{table*}"]
        caption = []
    return "\n".join(lines) + "\n"
