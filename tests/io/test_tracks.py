import numpy as np
import pytest
from matplotlib import pyplot as plt

from scwigw import pl, tl

pytestmark = pytest.mark.xdist_group("handover")


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def areas(axes):
    """Under each track, from the top."""
    return np.array([(track.get_data().values - track.get_data().baseline).sum() for track in axes.patches])


def test_each_type_is_most_open_around_its_own_marker(result):
    drawn = pl.tracks(result, show=False)
    assert [areas(axes).argmax() for axes in drawn] == [0, 1, 2, 3]
    assert drawn[0].get_yticklabels()[0].get_text().startswith("Type 1 (")


def test_genes_and_places_can_be_named(result):
    gene, place = pl.tracks(result, ["sim7", "chr2:190000-230000"], show=False)
    assert gene.get_xlim() == place.get_xlim() == (190_000, 230_000)
    assert areas(gene) == pytest.approx(areas(place))
    assert [text.get_text() for text in place.texts] == ["SIM7"]
    with pytest.raises(ValueError, match="no gene 'CD4'"):
        pl.tracks(result, "CD4")


def test_a_corrected_type_shows_a_gene_of_its_own_cells(result):
    tl.relabel(result, {"Type 2": "Mine"}, groupby="wigw_label")
    assert areas(pl.tracks(result, show=False)[-1]).argmax() == 3


def test_an_older_result_takes_an_annotation(result, study):
    del result.uns["wigw"]["gene_places"]
    with pytest.raises(ValueError, match="`annotation`"):
        pl.tracks(result)
    assert len(pl.tracks(result, annotation=study / "genes.csv", show=False)) == 4
