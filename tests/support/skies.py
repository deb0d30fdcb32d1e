"""Simulated skies as tables and jobs, and results beside their truth."""

import numpy as np
from psycopg import sql

from chimatch._simulation import Magnitudes, Sky, simulate
from chimatch._simulation.files import job_text
from chimatch._simulation.tables import load_sky, load_table
from chimatch._simulation.truth import (
    brier_score,
    calibration_error,
    found_at_purity,
    hypothesis_labels,
    true_hypotheses,
    true_labels,
)

__all__ = [
    "Magnitudes",
    "Sky",
    "brier_score",
    "calibration_error",
    "found_at_purity",
    "hypothesis_labels",
    "load_sky",
    "load_table",
    "read_result",
    "simulate",
    "sub_match",
    "table_job",
    "true_hypotheses",
    "true_labels",
]


def table_job(path, sky, names=None, *, schema="public", keys=None, name="simulated", **settings):
    """Writes a job for tables made by `load_sky`. `keys` adds catalogue keys; a value of None drops a key."""
    tables = {
        each: {"table": f"{schema}.{each}", **(keys or {}).get(each, {})} for each in names or sky.catalogues
    }
    path.write_text(job_text(sky, tables, {"name": name, **settings}), encoding="utf-8")
    return path


def read_result(db, sky, table="simulated"):
    """A result's columns as arrays, sorted by ids, with each row's `true_hypothesis` and `is_real`.

    A missing id is 0 and any other null number is NaN. `posteriors` holds lists.
    """
    cursor = db.execute(sql.SQL("SELECT * FROM {}").format(sql.Identifier(*table.split("."))), binary=True)
    rows, result = cursor.fetchall(), {}
    for place, column in enumerate(cursor.description):
        values = np.fromiter((row[place] for row in rows), dtype=object, count=len(rows))
        if column.name.endswith("_id"):
            values = np.array([value or 0 for value in values], dtype=np.int64)
        elif column.type_display in ("float4", "float8"):
            values = values.astype(float)
        elif column.type_display in ("int2", "int4", "int8", "bool"):
            values = np.array(values.tolist())
        result[column.name] = values
    names = _catalogues(result)
    order = np.lexsort([result[f"{name}_id"] for name in reversed(names)])
    result = {column: values[order] for column, values in result.items()}
    objects = {name: np.append(0, sky.catalogues[name]["object"])[result[f"{name}_id"]] for name in names}
    result["true_hypothesis"] = true_labels(objects)
    result["is_real"] = np.array(["|" not in label for label in result["true_hypothesis"]], dtype=bool)
    return result


def sub_match(result, *names):
    """The rows of `read_result` with exactly these catalogues.

    `posteriors` becomes a matrix, and `is_true` is one like it that marks each row's true hypothesis.
    """
    every = _catalogues(result)
    wanted = np.all([(result[f"{name}_id"] != 0) == (name in names) for name in every], axis=0)
    rows = {column: values[wanted] for column, values in result.items()}
    labels = np.array(hypothesis_labels([name for name in every if name in names]), dtype=object)
    if len(names) <= 6:
        rows["posteriors"] = np.array(rows["posteriors"].tolist(), dtype=float).reshape(-1, len(labels))
    rows["is_true"] = rows["true_hypothesis"][:, None] == labels
    return rows


def _catalogues(result):
    return [column.removesuffix("_id") for column in result if column.endswith("_id")]
