"""The fitted reference, its file with the migrations, and how a query meets it.

Other packages may use what is imported here, and nothing else.
"""

from .atlas import Atlas
from .file import read_atlas, write_atlas
from .fitting import fit_reference
from .gene_data import read_sample, score_query
from .organs import OTHER_ORGAN, FoundOrgan, find_organ, of_organ
from .profiles import of_profiles, of_rows, of_states
from .query import EmbeddedQuery, atlas_pairs, declared_pairs, embed_query, reference_cells
from .reference import NOVEL_LABEL, Anatomy, LabelledCells, Reference
