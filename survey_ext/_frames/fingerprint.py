"""Hashes of a column's values that are the same in every library, dtype, process and release."""

from __future__ import annotations

import hashlib
import re
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from survey_ext._frames.column import Column
from survey_ext._frames.labels import plain

Hashes = NDArray[np.uint64]

_NULL = 0x7FF8000000000000
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def row_hashes(column: Column) -> Hashes:
    """A number is its 64 bits as a float; text is its BLAKE2 hash, unless it spells an integer."""
    if column.is_numeric:
        return number_hashes(column.numbers("survey"))
    encoding = column.encoding
    return np.array([*map(_label_hash, encoding.values.tolist()), _NULL], np.uint64)[encoding.codes]


def number_hashes(values: Any) -> Hashes:
    hashes = (values + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
    hashes[np.isnan(values)] = _NULL
    return hashes


def _label_hash(label: Any) -> int:
    label = plain(label)
    if label is None:
        return _NULL
    if isinstance(label, str) and not _INTEGER.fullmatch(label):
        return int.from_bytes(hashlib.blake2b(label.encode(errors="surrogatepass"), digest_size=8).digest(), "little")
    return struct.unpack("<Q", struct.pack("<d", float(label) + 0.0))[0]


def fingerprint(hashes: Hashes) -> str:
    """Of row hashes in the sample's order."""
    return hashlib.sha256(np.ascontiguousarray(hashes, "<u8").data).hexdigest()[:12]


def same_values(first: Column, second: Column, *, skip_nulls: bool = False) -> bool:
    if first is second:
        return True
    one, other = row_hashes(first), row_hashes(second)
    return np.array_equal(one, other) or (
        skip_nulls and bool(((one == other) | (one == _NULL) | (other == _NULL)).all())
    )
