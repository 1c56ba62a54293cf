"""From the counts of one modality to its PCA or LSI, or from the embedding of another tool.

Other packages may use what is imported here, and nothing else.
"""

from .batches import remove_batch_effects
from .fitting import LARGEST_Z, enough_cells
from .given import GivenEmbedding
from .modality import Embedder, Modality, PerModality, check_choices
from .projection import Embedded, Projection, log_normalise, per_10k
from .recipe import PaperRecipe, Recipe, choose_recipe
