"""Meshes of outlines with cracks and doubled corners, and the growth of the time with the corners.

Times are CPU seconds.
"""

import argparse
import time

import numpy as np
import shapely
from tables import report

import pymc_gf as gf

FAULTS = ("seam", "crack", "wedge", "spike", "strip")


def blob(rng, corners, roughness=2.0):
    """Return the corners of a star-shaped outline, about one across."""
    angles = (np.arange(corners) + rng.uniform(0, 0.5, corners)) * 2 * np.pi / corners
    waves = np.arange(2, 200)
    phases = np.outer(angles, waves) + rng.uniform(0, 2 * np.pi, len(waves))
    radii = 0.5 * np.exp(np.cos(phases) @ (0.3 * waves**-roughness))
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def doubled(rng, corners, gap, count=5):
    """Return the `corners`, with some of them repeated at the distance `gap`, in any direction."""
    rows = rng.choice(len(corners), count, replace=False)
    turns = rng.uniform(0, 2 * np.pi, count)
    copies = corners[rows] + gap * np.column_stack([np.cos(turns), np.sin(turns)])
    return np.insert(corners, rows, copies, axis=0)


def faulty(seed, corners=40, roughness=2.0):
    """Return an outline with a fault and doubled corners, in random units, and the fault's name."""
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    width, gap = 10 ** rng.uniform(-9, -3, 2)
    land = shapely.make_valid(shapely.Polygon(doubled(rng, blob(rng, corners, roughness), gap)))
    land = max(shapely.get_parts(land), key=shapely.area)
    xs = np.concatenate([[-1], np.sort(rng.uniform(-0.3, 0.3, 3)), [1]])
    path = np.column_stack([xs, 0.3 * xs * rng.uniform(-1, 1) + 0.1 * np.sin(5 * xs)])
    up = np.array([0, width])
    if fault == "seam":
        land -= shapely.Polygon([*path, *(path + up)[::-1]])
    elif fault == "crack":
        land -= shapely.Polygon([*path[:4], *(path[:4] + up)[::-1]])
    elif fault == "wedge":
        land -= shapely.Polygon([path[0], path[3], path[0] + up])
    elif fault == "spike":
        land |= shapely.Polygon([path[2], path[4], path[2] + up])
    else:
        land -= land.buffer(-width, join_style="mitre") & shapely.box(0.3, -1, 1, 1)
    unit, offset = 10 ** rng.uniform(-6, 6), rng.choice([0, 100]) * np.array([0.6, 5.7])
    return shapely.transform(land, lambda xy: unit * (xy + offset)), fault


def timed(outline):
    start = time.process_time()
    mesh = gf.Mesh.from_polygon(outline)
    return time.process_time() - start, len(mesh.vertices), abs(mesh.volume / outline.area - 1)


def faults(count):
    found = {fault: [] for fault in FAULTS}
    for outline, fault in map(faulty, range(count)):
        found[fault].append(timed(outline))
    rows = []
    for fault, runs in found.items():
        times, vertices, errors = np.transpose(runs)
        rows.append(
            f"{fault} | {len(runs)} | {np.median(times):.2f} | {times.max():.2f} | "
            f"{vertices.max():,.0f} | {errors.max():.3%}"
        )
    header = "fault | outlines | median time | longest time | most vertices | worst error of area"
    report("outlines-faults", header, *rows)


def growth():
    kinds = {
        "smooth, with a seam and doubled corners": lambda n: faulty(0, n)[0],
        "rough, with a seam and doubled corners": lambda n: faulty(0, n, 1.3)[0],
        "smooth and clean": lambda n: shapely.Polygon(blob(np.random.default_rng(0), n)),
        "rough and clean": lambda n: shapely.Polygon(blob(np.random.default_rng(0), n, 1.3)),
    }
    rows = []
    for kind, make in kinds.items():
        (fast, few, _), (slow, many, _) = timed(make(1000)), timed(make(10_000))
        rows.append(f"{kind} | {fast:.2f} | {slow:.2f} | {slow / fast:.1f} | {few:,} and {many:,}")
    header = "outline | time for 1,000 corners | for 10,000 | ratio | vertices"
    report("outlines-growth", header, *rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="the number of faulty outlines")
    count = parser.parse_args().count
    timed(faulty(0)[0])  # The first call loads compiled code.
    faults(count)
    growth()
