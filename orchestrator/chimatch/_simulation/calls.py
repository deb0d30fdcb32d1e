"""Reads settings such as `uniform(0.8, 1.2)`."""

import math
import re
from collections.abc import Mapping

from chimatch_kernel.problems import ChimatchError


def read_call(text: str, what: str, forms: Mapping[str, tuple[str, ...]]) -> tuple[str, list[float]]:
    """The name and the numbers. `forms` gives the parameters of each name."""
    found = re.fullmatch(r"\s*(\w+)\s*(?:\((.+)\))?\s*", text)
    if found and found[1] in forms:
        try:
            numbers = [float(part) for part in found[2].split(",")] if found[2] else []
        except ValueError:
            numbers = [math.nan]
        if len(numbers) == len(forms[found[1]]) and all(map(math.isfinite, numbers)):
            return found[1], numbers
    usage = (f"{name}({', '.join(parameters)})" if parameters else name for name, parameters in forms.items())
    raise ChimatchError(f'"{text}" is not {what}', hint=f"Write one of: {'; '.join(usage)}.")
