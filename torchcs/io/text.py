"""Matrices as text, the way people and spreadsheets write them."""

import csv
import re
from pathlib import Path

import numpy as np

from .headers import Header

LARGEST = 2**28  # bytes; parsing takes several times the file's size

_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
# Not a spreadsheet's error value, such as #DIV/0! or #N/A, which would take its row with it.
_COMMENT = re.compile(r"#(?![A-Z][A-Z/0]*[!?]|N/A|NV\b)")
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


def _rows(text: str) -> list[tuple[int, list[str]]]:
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
    rows = []
    for n, line in lines:
        cells = csv.reader([line], delimiter=mark or ",", skipinitialspace=True)
        fields = next(cells) if mark else line.split()
        fields = [field.strip().strip('"') for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        rows.append((n, fields))
    return rows


def read(path: Path) -> np.ndarray:
    """A `(rows, columns)` matrix. Lines without numbers before the first row are its header."""
    if path.stat().st_size > LARGEST:
        raise ValueError(f"is over {LARGEST // 2**20} MiB, the limit for text; save it as .npy")
    rows = _rows(_decoded(path.read_bytes()))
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
        if not matrix and None in values and (named or title):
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
