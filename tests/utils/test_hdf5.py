import threading

import h5py
import pytest

from scwigw._utils.opening import GuardedFile, unlocked_on_errors


def test_an_error_that_is_kept_does_not_keep_other_threads_from_hdf5(tmp_path):
    with h5py.File(tmp_path / "file.h5", "w") as file:
        file.update({"a": 1, "b": 2})
        with pytest.raises(ZeroDivisionError) as kept, unlocked_on_errors():
            _ = [1 / 0 for _ in file.items()]
        (other := threading.Thread(target=lambda: file["a"], daemon=True)).start()
        other.join(10)
        assert not other.is_alive(), kept


def test_what_a_full_disk_refused_is_still_read_back(tmp_path):
    file = GuardedFile(tmp_path / "file", "w+")
    file.write(b"abcdef")
    file.failure = OSError("No space")
    file.seek(2)
    file.write(b"XY")
    file.seek(1)
    buffer = bytearray(b"?" * 7)
    file.readinto(buffer)
    assert buffer == b"bXYef\0\0"
    with pytest.raises(OSError, match="No space"), file:
        pass
