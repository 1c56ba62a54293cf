"""Each group's fragments, peaks and track."""

import re
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .._fragments import (
    BGZF_END,
    PEAK_BIN,
    TRACK_BIN,
    CutCounts,
    Genome,
    Runs,
    Sample,
    SortedFragments,
    as_bgzf,
    coverage,
    write_track,
)
from .._handover import Groups
from .._messages import progress
from .._numerics import in_parallel


def write_groups(folder: Path, files: pd.DataFrame, groups: Groups, samples: Sequence[Sample]) -> pd.DataFrame:
    """Writes the `files` that are named, and gives the peaks of all groups. Without fragments there is no track."""
    rows = np.concatenate(groups.rows)
    for_peaks = Genome.of(samples, PEAK_BIN)
    for_tracks = Genome.of(samples, TRACK_BIN)
    barcodes = pa.array([re.sub(r"\s", "_", name) for name in groups.stored.query.obs_names[rows]], pa.string())
    chromosomes = pa.array(for_peaks.names, pa.string())
    peaks = []
    for path in files[["fragments", "track", "peaks"]].iloc[0]:
        (folder / path).parent.mkdir(exist_ok=True)

    def write_fragments_and_peaks(group: Any) -> tuple[Any, pd.DataFrame, list[Runs], int]:
        cuts = CutCounts(for_peaks)
        runs = []
        total = 0
        with (folder / group.fragments).open("wb") as file:
            for piece in fragments.of_group(group.Index):
                file.writelines(as_bgzf(piece, chromosomes, barcodes))
                cuts.add(for_peaks.cuts(piece))
                runs.append(coverage(for_tracks.cuts(piece)))
                total += len(piece.starts)
            file.write(BGZF_END)
        own = cuts.peaks()
        lines = map("{}\t{}\t{}\n".format, *(own[column].tolist() for column in ("spelled", "start", "end")))
        (folder / group.peaks).write_text("".join(lines), encoding="utf-8", newline="\n")
        return group, own, runs, total

    with closing(SortedFragments(samples, groups.labels.codes[rows].astype(int), for_peaks, folder)) as fragments:
        done = in_parallel(write_fragments_and_peaks, files.itertuples())
        # The tracks are written one at a time, since their writer takes Python's lock for every interval.
        with closing(done):
            for group, own, runs, total in progress(done, "Writing", len(files)):
                peaks.append(own)
                if total and group.track:
                    write_track(folder / group.track, for_tracks, runs, 1e6 / total)
    return pd.concat(peaks, ignore_index=True)
