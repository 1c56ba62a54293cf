"""One self-contained page about a stored result."""

from .own_map import map_of_all
from .page import render_report, report
from .verdict import Verdict, judge
