"""What scwigw tells the user: the log, progress bars, warnings, and lists of names.

Other packages may use what is imported here, and nothing else.
"""

from .output import DoubtWarning, choose_from, listed, log, progress, settings
