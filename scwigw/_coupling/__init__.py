"""The coupling, the joint embedding, and the labels and confidences that are read off it.

Other packages may use what is imported here, and nothing else.
"""

from .calls import Calls, call_cells
from .coupling import Coupling, couple
from .paper import couple_as_in_paper
