"""Mask formulas that YAML would reject or split, such as [0 1]' and zeros(2, 3).

Each is replaced with an empty list of the same extent, so that no line or column moves. The reader
restores the formula when it reaches that list.
"""

import re
from bisect import bisect_right
from collections.abc import Container
from itertools import accumulate

from netlmi.spec.limits import MAX_NESTING
from netlmi.spec.values.scalars import is_literal
from netlmi.spec.values.tolerance import split_tolerance

type Position = tuple[int, int]  # a line and a column, from 0

# A colon or a dash comes before each value. Comments and quoted text hide both.
_VALUE_PREFIX = re.compile(
    r"""(?<!\S)\#.* | (?<![^\s\[{,:])(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\n]|'')*') | [{}]
    | (?P<colon>:)(?=\s) | ^\ *(?P<dash>-)(?=\ )""",
    re.M | re.X,
)
_SPACE_AND_ANCHORS = re.compile(r"(?:\s|#.*|&[\w-]+(?=\s))*+")
_DELIMITER = re.compile(
    r"""[#%].* | (?P<continued>(?:\.\.\.|[-+*/@])\ *\n)
    | (?P<yaml>[{"]|:(?=\s)|[\[,]\s*['*&!]) | [][(),}\n]""",
    re.X,
)
_COMMENT = re.compile("[#%].*")
_NOT_NESTED_LIST = re.compile(r"^[^\[]|[^\s\[,]\s*\[|\]\s*[^\s\],]")


def mask_formulas(lines: list[str], text_keys: Container[str]) -> tuple[str, dict[Position, str]]:
    """Return the masked text of `lines`, and each masked formula by its start position.

    The values of `text_keys` are never masked.
    """
    text = "\n".join(lines) + "\n"
    formulas: dict[Position, str] = {}
    parts: list[str] = []
    line_offsets = list(accumulate((len(line) + 1 for line in lines), initial=0))
    key = ""  # the most recent key
    brace_depth = 0  # the number of open braces
    offset = 0  # the offset of the next search
    copied_length = 0  # the length of the text that is already in `parts`
    while match := _VALUE_PREFIX.search(text, offset):
        offset = match.end()
        if match[0] == "{":
            brace_depth += 1
        elif match[0] == "}" and brace_depth:
            brace_depth -= 1
        if match["colon"]:
            key = re.split(r"[\s{,]", text[max(0, offset - 40) : offset - 1].rstrip())[-1].strip(
                "\"'"
            )
        if not (match["colon"] or match["dash"]) or key in text_keys:
            continue
        start = next(_SPACE_AND_ANCHORS.finditer(text, offset)).end()
        if not (source := _scan_value(text, start, in_braces=brace_depth > 0)):
            continue
        offset = start + len(source)
        if _needs_masking(source):
            line = bisect_right(line_offsets, start) - 1
            formulas[line, start - line_offsets[line]] = _strip_comments(source)
            parts += [text[copied_length:start], "[", re.sub(r"[^\n]", " ", source[1:-1]), "]"]
            copied_length = offset
    return "".join([*parts, text[copied_length:-1]]), formulas


def _strip_comments(source: str) -> str:
    text = _COMMENT.sub("", source).strip()
    return f"{text}%" if source.endswith("%") and split_tolerance(text) else text


def _scan_value(text: str, start: int, *, in_braces: bool) -> str:
    """Return the value at `text[start]`, or "" if it uses YAML syntax or has an open bracket."""
    if text.startswith((*"'*!|>", "- "), start):
        return ""
    depth = 0
    for match in _DELIMITER.finditer(text, start):
        delimiter = match[0]
        if delimiter in ("(", "["):
            depth += 1
        elif delimiter in (")", "]"):
            depth -= 1
        if match["yaml"] or not 0 <= depth <= MAX_NESTING:
            break
        if not depth and delimiter[0] == "%" and split_tolerance(text[start : match.start()]):
            return text[start : match.start() + 1]  # a percentage
        if not depth and delimiter[0] in "#%" and text[match.start() - 1] not in " ;]":
            break  # part of a file name, not a comment
        if not depth and delimiter[0] == "%":
            return "" if in_braces else text[start : match.end()].rstrip()
        if not depth and (delimiter[0] in "#\n" or (in_braces and delimiter in ",}")):
            return text[start : match.start()].rstrip()
    return ""


def _needs_masking(source: str) -> bool:
    """Return whether YAML would misparse `source`. It handles lists of numbers or single words."""
    text = _COMMENT.sub("", source).strip()
    if "[" not in text and "(" not in text:
        return False
    if _NOT_NESTED_LIST.search(text):
        return True
    if is_literal(text):
        return not source.endswith("]")
    return "%" in source or bool(re.search(r"[(;]|[^\s,\[]\s+[^\s,\]]", text))
