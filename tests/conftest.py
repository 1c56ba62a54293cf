import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets that data/README.md describes."""
    folder = os.environ.get("SCWIGW_DATA")
    if folder:
        return Path(folder)
    if os.environ.get("CI"):
        pytest.fail("CI must set SCWIGW_DATA.")
    pytest.skip("SCWIGW_DATA is not set.")
