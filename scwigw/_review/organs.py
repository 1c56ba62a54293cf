"""Which organ the body atlas was cut to, in words."""

from collections.abc import Mapping
from typing import Any

from .._atlas import OTHER_ORGAN

# The found organ's gain over the runner-up's.
_CLEAR = 1.2


def organ_in_words(organ: Mapping[str, Any]) -> str:
    """Of the record's `organ`."""
    name = organ["name"]
    overrule = "To overrule that, name the organ with --organ, or as `organ` in datasets.atlas."
    if "gain" not in organ:
        return f"The organ was given as {name}."
    if not organ["by_own_types"]:
        blood = f"and all groups are of immune cells, so the organ was taken to be {name}"
        outcome = "so those that all organs share were used" if name == OTHER_ORGAN else blood
        return f"No organ's own cell types were found, {outcome}. {overrule}"
    lead = "clearly" if organ["gain"] >= _CLEAR * organ["runner_up_gain"] else "but only narrowly"
    rival = "an epithelium of no organ" if organ["runner_up"] == OTHER_ORGAN else organ["runner_up"]
    return (
        f"The organ was found to be {name}, {lead}: its own cell types raise the mean fit by {organ['gain']:.3f}, "
        f"against {organ['runner_up_gain']:.3f} for {rival}. {overrule}"
    )
