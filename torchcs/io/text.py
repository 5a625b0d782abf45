"""Matrices as text, the way people and spreadsheets write them."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .headers import Header
from .limits import affordable

LARGEST = 2**28  # bytes

_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
# Not a spreadsheet's error value, such as #DIV/0! or #N/A, which would take its row with it.
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]*[!?]|N/A|NV\b)")
_MISSING = re.compile(r"#.+|n/?a|null|none|missing|<na>|[-?.]+", re.IGNORECASE)
Rows = list[tuple[int, list[str]]]
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def _decoded(content: bytes) -> str:
    marks = {b"\xff\xfe\0\0": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
    encoding = next((name for mark, name in marks.items() if content.startswith(mark)), "utf-8-sig")
    text = content.decode(encoding, "replace")  # only a header can hold what is not ASCII
    if "\0" in text:
        raise ValueError("is not text, or is UTF-16 without a byte-order mark; save it as UTF-8")
    return text.replace("\N{MINUS SIGN}", "-").rstrip("\x1a")


def _number(field: str) -> float | complex | None:
    if "_" in field or not field.isascii():
        return None
    try:
        return float(field)
    except ValueError:
        try:
            imaginary = re.search(r"\d[ij]\)?$", field)
            return complex(re.sub(r"i(?=\)?$)", "j", field)) if imaginary else None
        except ValueError:
            return None


def _rows(text: str) -> Rows:
    """The line number and fields of each line that holds something."""
    lines = [
        (n, _COMMENT.split(line)[0]) for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
    ]
    blank = ' \t,;"\N{NO-BREAK SPACE}'
    lines = [
        (n, text) for n, text in lines if text.strip(blank) and not re.match(r"\s*%|sep=", text)
    ]
    if not lines:
        raise ValueError("holds no numbers")
    # The first lines may be a title, and the last one may be cut short.
    last = lines[-1][1].strip()
    if len(lines) > 1 and _number(last) is not None and re.match(r"\s*[-+.\d]", lines[-2][1]):
        last = lines[-2][1].strip()
    spaced = len(last.split()) > 1 and not re.search(r",\s|\s,", last)
    mark = next((m for m in ";\t|" if m in last), "," if "," in last and not spaced else None)
    mark = None if mark == "," and _is_one_column([text.strip() for _, text in lines]) else mark
    rows = []
    for n, line in lines:
        cells = csv.reader([line], delimiter=mark or ",", skipinitialspace=True)
        fields = next(cells) if mark else line.split()
        fields = [field.strip().strip('"') for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        rows.append((n, fields))
    return rows


def _is_one_column(lines: list[str]) -> bool:
    """Whether lines such as 0,25 are numbers with decimal commas, and not pairs of whole ones."""
    lines = lines[not re.match(r"[-+]?\d", lines[0]) and "," not in lines[0] :]  # less a header
    parts = [re.fullmatch(r"([-+]?\d+)(?:,(\d+)([eE][-+]?\d+)?)?", line) for line in lines]
    if len(lines) < 2 or not all(parts):
        return False
    wholes, fractions, exponents = zip(*(part.groups("") for part in parts if part))
    plainly = "-0" in wholes or any(exponents) or any(f[:1] == "0" and f != "0" for f in fractions)
    if plainly or "" in fractions[:-1]:
        return True
    longer = max(map(len, fractions)) > max(len(whole.lstrip("+-")) for whole in wholes)
    if longer and (
        len(set(map(len, fractions))) == 1 or not any(f.endswith("0") for f in fractions)
    ):
        warnings.warn(
            f"{lines[0]} is read as one number with a decimal comma, not two", stacklevel=2
        )
        return True
    return False


def _without_labels(rows: Rows) -> Rows:
    """pandas numbers its columns and rows unless it is told not to."""
    (line, first), rest = rows[0], [fields for _, fields in rows[1:]]

    def counts(fields: list[str]) -> bool:
        return fields == [str(place) for place in range(len(fields))]

    def fractional(fields: Iterable[str]) -> bool:
        return not any(re.fullmatch(r"[-+]?\d+", field) for field in fields)

    if not rest or not all(rest):
        return rows
    titles = counts(first[1:]) or all(_number(field) is None for field in first)
    if first[:1] == [""] and len(first) == len(rest[0]) > 1 and titles:  # the corner above an index
        return [(n, fields[1:]) for n, fields in rows[1:]]
    values, labels = [field for fields in rest for field in fields], None
    if counts(first) and len(first) == len(rest[0]) and not counts(first + values):
        numbers = [_number(field) for field in values]
        rising = all(isinstance(b, float) and a < b for a, b in itertools.pairwise([0.0, *numbers]))  # type: ignore[operator]
        if fractional(values) and (len(first) > 1 or any(f.endswith(".0") for f in values)):
            return rows[1:]
        if len(first) > 1 or (fractional(values) and not rising):
            labels = f"line {line} counts from 0: it could be a header or data"
    body = rest if _number(first[0] if first else "") is None else [first, *rest]
    indexed = len(body) > 2 and len(body[0]) > 1 and counts([fields[0] for fields in body])
    if indexed and fractional(field for fields in body for field in fields[1:]):
        labels = "its first column counts from 0: it could be an index or data"
    if labels:
        raise ValueError(f"{labels}; save it with header=False and index=False, or as .npy")
    return rows


def read(path: Path) -> np.ndarray:
    """A `(rows, columns)` matrix. Lines without numbers before the first row are its header."""
    if path.stat().st_size > LARGEST:
        raise ValueError(f"is over {LARGEST // 2**20} MiB, the limit for text; save it as .npy")
    affordable((path.stat().st_size,), 12)  # parsing takes twice that
    rows = _without_labels(_rows(_decoded(path.read_bytes())))
    commas = [
        (n, field) for n, fields in rows for field in fields if _DECIMAL_COMMA.fullmatch(field)
    ]
    points = any("." in field and _number(field) is not None for _, row in rows for field in row)
    if commas and (points or all(_THOUSANDS.fullmatch(field) for _, field in commas)):
        raise ValueError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands; "
            "save with decimal points and no grouping"
        )
    matrix: list[list[float | complex | None]] = []
    for n, fields in rows:
        values = [_number(field.replace(",", ".") if commas else field) for field in fields]
        title = not re.search(r"\d", fields[0] if fields else "") and len(fields) != len(
            rows[-1][1]
        )
        named = all(
            value is None and not re.match(r"[-+.]?\d", f) for value, f in zip(values, fields)
        )
        missing = (
            bool(fields)
            and all(map(_MISSING.fullmatch, fields))
            and len(fields) == len(rows[-1][1])
        )
        if not matrix and None in values and (named or title) and not missing:
            continue
        if None in values:
            place = values.index(None)
            raise ValueError(
                f"line {n}, column {place + 1}: {fields[place][:40]!r} is not a number"
            )
        if matrix and len(values) != len(matrix[0]):
            raise ValueError(
                f"line {n} has {len(values)} values, but the rows above have {len(matrix[0])}"
            )
        matrix.append(values)
    if not matrix or not matrix[0]:
        raise ValueError("holds no numbers")
    return np.array(matrix)


def write(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    if array.ndim > 2:
        raise ValueError(f"text holds a matrix, got shape {array.shape}; save as .npy")
    mark = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    rows = np.atleast_2d(array.astype(int) if array.dtype == bool else array).tolist()
    path.write_text("".join(mark.join(repr(v).strip("()") for v in row) + "\n" for row in rows))
