"""Opening HDF5 files."""

from pathlib import Path

import h5py


def open_hdf5(path: Path) -> h5py.File:
    import hdf5plugin  # noqa: F401  # it registers the zstd filter, with which SnapATAC2 saves

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "truncated" in str(error):
            raise ValueError(f"{path.name} is cut off; copy or fetch it again.") from None
        raise ValueError(
            f"{path.name} cannot be opened ({error}). Close it in other programs, or copy it again."
        ) from None
