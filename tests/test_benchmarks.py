"""The benchmarks that edit the package's source must still find what they edit."""

import tomllib

import pytest

from helpers import ROOT

FAULTS = tomllib.loads((ROOT / "scripts/faults.toml").read_text("utf-8"))


def test_every_planted_fault_has_its_place():
    sources = {name: ROOT / "fmct_jax" / fault["file"] for name, fault in FAULTS.items()}
    counts = {k: path.read_text("utf-8").count(FAULTS[k]["right"]) for k, path in sources.items()}
    assert [name for name, count in counts.items() if count != 1] == []


@pytest.mark.slow
def test_the_ablation_turns_each_mechanism_off_and_on_again():
    import ablation

    test = ablation.DESIGNS["tree-70 null"].draw(0, 0)
    found = ablation.pvalues(test, list(ablation.MECHANISMS))
    assert found["nothing"] == test()
    assert len(set(found.values())) > 20
    for name in ("cells of one predictor", "the pooled variance for few exposed rows"):
        with ablation.turned_off(name):
            assert test() == found[name]
