"""Threads, sampling, landmarks and small array helpers. Nothing here knows about cells.

Other packages may use what is imported here, and nothing else.
"""

from .arrays import (
    cosines,
    csr_of,
    first_in_groups,
    indicator,
    lengths,
    moment,
    one_hot,
    orthonormal,
    refuse_dense,
    rms,
    row_sums,
    scale_rows,
    signed,
    signs,
    sparse_one_hot,
    uniform,
    without,
)
from .compiling import compiled
from .discriminant import Discriminant, gaussian_logits, scatter_within, softmax, whitening
from .kernels import PANEL
from .landmarks import (
    Landmarks,
    centre_within_types,
    cluster,
    find_landmarks,
    group_means,
    landmarks_by_type,
    nearest,
    principal_axes,
)
from .maps import place_among, tsne
from .rows import Block, Panels, SparseRows
from .sampling import FITTED_CELLS, bounded_sample, sample_of_each
from .threads import in_chunks, in_parallel, one_ahead, serial_blas, spans
