"""The laws that error sizes are drawn from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chimatch._simulation.calls import read_call
from chimatch_kernel.problems import ChimatchError

_FORMS = {
    "constant": ("arcsec",),
    "uniform": ("low", "high"),
    "linear": ("low", "high"),
    "normal": ("mean", "deviation", "low", "high"),
    "lognormal": ("median", "dex"),
}


@dataclass(frozen=True)
class Law:
    name: str
    parameters: list[float]

    @classmethod
    def read(cls, given: str | float) -> "Law":
        """A bare number is a constant."""
        try:
            text = f"constant({float(given)})"
        except ValueError:
            text = str(given)
        name, parameters = read_call(text, "an error law", _FORMS)
        backwards = _FORMS[name][-1] == "high" and parameters[-2] > parameters[-1]
        if min(parameters) <= 0 or backwards:
            raise ChimatchError(
                f'the error law "{given}" is impossible',
                hint="Every number must be above zero, and low at most high.",
            )
        return cls(name, parameters)

    def draw_arcsec(self, rng: np.random.Generator, count: int) -> NDArray[np.float64]:
        match self.name, self.parameters:
            case "uniform", [low, high]:
                return rng.uniform(low, high, count)
            case "linear", [low, high]:
                # The density is proportional to the error itself.
                return np.sqrt(rng.uniform(low**2, high**2, count))
            case "normal", [mean, deviation, low, high]:
                return mean + deviation * _truncated(
                    rng, (low - mean) / deviation, (high - mean) / deviation, count
                )
            case "lognormal", [median, dex]:
                return median * 10 ** rng.normal(0, dex, count)
        return np.full(count, self.parameters[0])


def _truncated(rng: np.random.Generator, low: float, high: float, count: int) -> NDArray[np.float64]:
    """Standard normal values between two bounds."""
    from scipy.special import log_ndtr, ndtri_exp

    if low > 0:
        # Only the lower tail keeps its precision.
        return -_truncated(rng, -high, -low, count)
    share_below = np.exp(log_ndtr(low) - log_ndtr(high))
    return ndtri_exp(log_ndtr(high) + np.log(rng.uniform(share_below, 1, count)))
