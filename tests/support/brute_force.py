"""The χ-match by trying every combination, with plain matrix algebra and none of the kernel's geometry."""

import itertools

import numpy as np
from scipy.stats import chi as chi_law

ARCSEC = np.pi / 180 / 3600


def _geometry(catalogue):
    """Unit vectors, and covariances as 3 × 3 matrices in arcsec²."""
    ra, dec = np.radians(catalogue["ra"]), np.radians(catalogue["dec"])
    points = np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)
    east = np.stack([-np.sin(ra), np.cos(ra), 0 * ra], axis=1)
    north = np.cross(points, east)
    major, minor = (catalogue.get(name, catalogue.get("err")) for name in ("err_major", "err_minor"))
    angle = np.radians(catalogue.get("err_pa", 0 * ra))[:, None]
    along = (np.sin(angle) * east + np.cos(angle) * north) * major[:, None]
    across = (np.cos(angle) * east - np.sin(angle) * north) * minor[:, None]
    return points, along[:, :, None] * along[:, None] + across[:, :, None] * across[:, None], major


def _chi(points, covariances):
    """Of tuples × members × 3 points."""
    centre = points.mean(axis=1)
    centre /= np.linalg.norm(centre, axis=1, keepdims=True)
    first = np.cross(centre, [0.36, 0.48, 0.8])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    basis = np.stack([first, np.cross(centre, first)], axis=1)[:, None]
    places = basis @ (points - points[:, :1])[..., None] / ARCSEC
    weights = np.linalg.inv(basis @ covariances @ basis.swapaxes(-1, -2))
    offsets = places - np.linalg.solve(weights.sum(axis=1), (weights @ places).sum(axis=1))[:, None]
    return np.sqrt((offsets.swapaxes(-1, -2) @ weights @ offsets).sum(axis=(1, 2, 3)))


def brute_force(catalogues, completeness=0.9973):
    """χ of every accepted tuple, by its rows in the catalogues, with -1 for an absent one."""
    geometry, found = [_geometry(catalogue) for catalogue in catalogues], {}
    n = len(catalogues)
    near = {
        (a, b): np.linalg.norm(geometry[a][0][:, None] - geometry[b][0], axis=2) / ARCSEC
        < 8 * (geometry[a][2][:, None] + geometry[b][2])
        for a, b in itertools.combinations(range(n), 2)
    }
    for size in range(2, n + 1):
        for subset in itertools.combinations(range(n), size):
            rows = np.arange(len(geometry[subset[0]][0]))[:, None]
            for place, c in enumerate(subset[1:], 1):
                possible = np.all([near[subset[i], c][rows[:, i]] for i in range(place)], axis=0)
                partial, added = np.nonzero(possible)
                rows = np.column_stack([rows[partial], added])
            if len(rows):
                chi = _chi(
                    *(
                        np.stack([geometry[c][part][rows[:, i]] for i, c in enumerate(subset)], 1)
                        for part in (0, 1)
                    )
                )
                accepted = chi <= chi_law.ppf(completeness, 2 * (size - 1))
                keys = np.full((accepted.sum(), n), -1)
                keys[:, subset] = rows[accepted]
                found |= dict(zip(map(tuple, keys.tolist()), chi[accepted], strict=True))
    return found


def hard_sky(seed, n, ra, dec, objects=40):
    """Long ellipses from 0.1 mas to 1 arcmin, on objects within a few arcmin of a place."""
    rng = np.random.default_rng(seed)
    ra, dec = np.radians([ra, dec])
    centre = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    spread = 10 ** rng.uniform(0, 2.8, (objects, 1))
    truth = centre + rng.normal(size=(objects, 3)) * spread * ARCSEC
    size = 10 ** rng.uniform(-3.5, 1.3, objects)
    catalogues = []
    for _ in range(n):
        seen = rng.random(objects) < 0.7
        major = np.clip(size * 10 ** rng.uniform(-0.6, 0.6, objects), 1e-4, 60)[seen]
        x, y, z = (truth[seen] + rng.normal(size=(seen.sum(), 3)) * 0.35 * major[:, None] * ARCSEC).T
        catalogues.append(
            {
                "id": np.arange(1, len(x) + 1),
                "ra": np.degrees(np.arctan2(y, x)) % 360,
                "dec": np.degrees(np.arctan2(z, np.hypot(x, y))),
                "err_major": major,
                "err_minor": major * rng.uniform(0.08, 1, len(x)),
                "err_pa": rng.uniform(0, 180, len(x)),
            }
        )
    return catalogues


def contained(tuples):
    """Those of the tuples that are part of another."""
    parts = set()
    for rows in tuples:
        present = [place for place, row in enumerate(rows) if row >= 0]
        for size in range(1, len(present)):
            for kept in itertools.combinations(present, size):
                parts.add(tuple(row if place in kept else -1 for place, row in enumerate(rows)))
    return parts


HARD_PLACES = {
    "across RA 0": (0, -20),
    "north pole": (0, 90),
    "south pole": (123, -89.9999),
    "q3c cube corner": (45, 35.264389682754654),
}
