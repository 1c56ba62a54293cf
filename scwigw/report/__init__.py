"""The HTML report of the command line. Not part of the Python API."""
