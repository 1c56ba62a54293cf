"""A paragraph for the methods of a paper, made from the record."""

from ..._store import StoredResult

_METHOD = "barycentric weak inner-product Gromov-Wasserstein transport (Mroueh)"


def methods(stored: StoredResult) -> str:
    """A field that an older record lacks is left unsaid."""
    record = stored.record
    samples = stored.samples
    inputs = record.get("inputs", {})
    used = list(record["evidence"]["used"])
    cells = f"{len(record['target_names']):,} cells" + ("" if samples is None else f" of {samples.nunique()} samples")
    sentences = [
        f"{cells} were labelled with scwigw {record['version']} (random seed {record['settings']['random_state']})."
    ]

    file = next((inputs[role] for role in ("reference", "atlas") if role in inputs), None)
    described = record.get("reference", f"{len(record['classes'])} cell types")
    sentences.append(f"The reference{f' ({file})' if file and 'credit' not in record else ''} held {described}.")
    if "organ" in record:
        how = "found from the cells" if "gain" in record["organ"] else "given"
        sentences.append(
            f"It was cut to the organ {record['organ']['name']!r}, which was {how}. Its cell types bear Cell Ontology "
            f"terms, and are pooled by a model-written recipe from {'; '.join(record['studies'])}."
        )
    if "genome" in record:
        sentences.append(
            f"Peaks were linked to genes by {record['genome']['annotation']} ({record['genome']['build']})."
        )
    elif "genes" in used and "genes" in inputs:
        sentences.append(f"Peaks were linked to genes by the annotation {inputs['genes']}.")
    evidence = f"on the evidence of {record['evidence']['summary']}" if used else "by their geometry alone"
    if "partner" in record:
        how = "joined for each cell" if len(record["partner"]["same_cells"]) else "kept apart"
        sentences.append(f"Both assays were scored against it, {evidence}, and their evidence was {how}.")
    if stored.couples_types:
        sentences.append(f"The cells were coupled to the reference by {_METHOD}, {evidence}.")
    else:
        sentences.append(f"The ATAC cells were coupled to the RNA cells by {_METHOD}.")
    if n_corrected := int(stored.corrected.sum()):
        sentences.append(f"The labels of {n_corrected:,} cells were then corrected.")
    sentences.append(f"{(stored.confidence >= 0.5).mean():.0%} of the cells have a confidence of 0.5 or more.")
    if "versions" in record:
        sentences.append(f"It ran on {', '.join(f'{name} {each}' for name, each in record['versions'].items())}.")
    return " ".join(sentences)
