"""The fitted reference, its file with the migrations, and how a query meets it.

Other packages may use what is imported here, and nothing else.
"""

from .atlas import Atlas
from .gene_data import read_gene_data
from .profiles import of_profiles, of_rows
from .query import EmbeddedQuery, atlas_pairs, declared_pairs, embed_query, reference_cells
from .reference import LabelledCells, Reference, fit_reference
