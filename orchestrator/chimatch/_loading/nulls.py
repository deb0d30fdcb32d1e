"""Values such as -999 that stand for a missing one."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from chimatch._readers.cells import Cells

# Unless others are stated, these are null in columns of floats, where no measurement hits them exactly.
USUAL = (-999.0, -9999.0, -99999.0, -999999.0)


class Sentinels:
    def __init__(self, stated: Sequence[float | str] | None) -> None:
        self.is_stated = stated is not None
        self.words = [str(value).strip().encode() for value in stated or []]
        self.numbers: list[float] = [] if self.is_stated else list(USUAL)
        for value in stated or []:
            with suppress(ValueError):
                self.numbers.append(float(value))
        self.counts: Counter[str] = Counter()
        self.met: set[float] = set()

    def nulled(self, name: str, found: Cells) -> Cells:
        values, kind = found.values, found.values.dtype.kind
        if kind == "f":
            with np.errstate(over="ignore"):
                candidates = np.array(self.numbers).astype(values.dtype)
        elif self.is_stated and kind in "iuS":
            candidates = np.array(self.words if kind == "S" else self.numbers)
        else:
            return found
        if not len(candidates) or not (matches := np.isin(values, candidates)).any():
            return found
        if not self.is_stated and (new := matches & ~found.absent()).any():
            self.counts[name] += int(new.sum())
            self.met.update(np.unique(values[new]).tolist())
        return found._replace(missing=matches | found.absent())

    def notes(self) -> list[str]:
        if not self.counts:
            return []
        names = list(self.counts)
        where = ", ".join(names[:3]) + (f" and {len(names) - 3} more columns" if names[3:] else "")
        return [
            f"{' and '.join(f'{value:g}' for value in sorted(self.met))} is taken as null, "
            f"{self.counts.total():,} time(s) in {where}; null_values = [] keeps it"
        ]
