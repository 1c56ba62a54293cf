from ._simulated import simulated_multiome
