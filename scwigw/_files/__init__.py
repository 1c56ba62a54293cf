"""Files as such: writing them whole, HDF5, downloads and the cache.

Other packages may use what is imported here, and nothing else.
"""

from .compression import DAMAGE, PACKED, damage_in_words, unpacked
from .downloads import FETCH_AHEAD, cache_folder, download
from .hdf5 import GuardedFile, new_hdf5, open_hdf5, unlocked_on_errors
from .paths import as_path, readable
from .writing import atomic, check_writable, drafts, require_room, require_temporary_room, room_in_temporary_folder
