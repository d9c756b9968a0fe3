"""Jobs that learn together in a pool, against the same jobs each alone."""

import tempfile
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.jobs import kill_jobs, take_turns
from benchmarks.results import Race
from rbpc import gallery


def array(cells: int, jobs: int, at_once: int, samples: int, kills: int, tiny: bool) -> Race:
    if tiny:
        cells, jobs, at_once, samples, kills = 4, min(jobs, 6), min(at_once, 3), 4, min(kills, 2)
    system = gallery.thermal_block(cells)
    alone, _ = take_turns(system, jobs, at_once, samples, None)
    with tempfile.TemporaryDirectory() as folder:
        pooled, traffic = take_turns(system, jobs, at_once, samples, Path(folder, "pool"))
        counts = {
            "read": int(median(traffic.read)),
            "most": max(traffic.read),
            "kept": traffic.kept,
        }
        if kills:
            counts |= {"kills": kills, **asdict(kill_jobs(system, kills, Path(folder)))}
    if counts.get("lost") or counts.get("unreadable"):
        pooled.failure = f"after the kills: {counts}"
    title = f"{jobs:,} of {samples} samples" + f", {at_once} at a time" * (at_once < jobs)
    return Race(title, system.vectors[0].getSize(), [pooled], [alone], counts)


RACES = {
    "one": partial(array, 40, 1, 1, 160, 0),
    "four": partial(array, 40, 4, 4, 40, 0),
    "forty": partial(array, 40, 40, 4, 20, 0),
    "thousand": partial(array, 10, 1000, 50, 8, 100),
}
