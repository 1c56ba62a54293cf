"""Files as such: writing them whole, HDF5, downloads and the cache.

Other packages may use what is imported here, and nothing else.
"""

from .downloads import FETCH_AHEAD, cache_folder, download
from .hdf5 import GuardedFile, new_hdf5, open_hdf5
from .paths import as_path
from .writing import atomic, check_writable, drafts, require_room, room_in_temporary_folder
