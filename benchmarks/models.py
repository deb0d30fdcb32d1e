"""Calibration error and Brier score of each model, with and without magnitudes, on simulated skies.

It uses the kernel alone. Run it from the project's root: python benchmarks/models.py
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
skies = import_module("support.bright_sky")
ScoredSky = import_module("support.scored_sky").ScoredSky

SEEDS = (1, 2, 3)
MODELS = ("positions", "distance", "volume")
PAIRS, TRIPLES = 3, 7


def _cells(scores: list[Any]) -> str:
    return " | ".join(f"{error:.3f} / {brier:.3f}" for error, brier in np.mean(scores, axis=0))


def report(name: str, make: Callable[..., Any], models: tuple[str, ...]) -> None:
    scored = [ScoredSky(make(seed=seed), skies.area_arcsec2()) for seed in SEEDS]
    for model in models:
        start = time.process_time()
        learned = [sky.learn(model)[0] for sky in scored]
        seconds = (time.process_time() - start) / len(SEEDS)
        scores = [
            [sky.scores(model, table, subset) for subset in (PAIRS, TRIPLES) for table in (None, own)]
            for sky, own in zip(scored, learned, strict=True)
        ]
        print(f"| {name} | `{model}` | {_cells(scores)} | {seconds:.1f} s |", flush=True)
    sky = scored[0]
    both = sky.exclusive_scores(), sky.exclusive_scores(sky.learn()[0])
    cells = _cells([[scores[subset] for subset in (PAIRS, TRIPLES) for scores in both]])
    print(f"| {name} | `p_object` | {cells} | |", flush=True)


if __name__ == "__main__":
    print("| Sky | Model | Pairs | with magnitudes | Triples | with magnitudes | Learning |")
    print("|---|---|---|---|---|---|---|")
    report("bright", skies.bright_sky, MODELS)
    report("paper", skies.paper_sky, MODELS)
    report("ten bands", partial(skies.paper_sky, magnitudes=skies.several_bands), MODELS[:1])
