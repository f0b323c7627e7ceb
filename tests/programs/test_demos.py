import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

DEMOS = Path(__file__).parents[2] / "demos"

# What each demo must show even at its reduced size, from the names that it leaves behind.
FINDINGS = {
    "classifier": lambda d: all(
        own[-1, 1] > max(0.75, own[0, 1]) for own in d["histories"].values()
    ),
    "hamiltonian_learning": lambda d: np.abs(d["guess"] - d["TRUTH"]).max() < 0.2,
    "paper_circuit": lambda d: (
        np.median(d["errors"]) < 1e-9 and all(1 <= ratio <= bound for ratio, bound in d["bounds"])
    ),
    "paper_nodes": lambda d: d["distances"].max() < 1e-5,
    "qaoa": lambda d: is_ahead(d, "epsr", 1) and is_ahead(d, "epsr, by argument", 1),
    "quickstart": lambda d: is_ahead(d, "epsr", -1),
    "vqe": lambda d: (
        0 < 2 * d["scores"]["epsr"] < d["scores"]["parameter-shift"]
        and 2 * d["bills"]["epsr, max_growth=1.1"] < d["bills"]["parameter-shift"]
    ),
    "wide": lambda d: (
        d["ground"] < d["energies"][-1] < d["energies"][0] and d["spent"][0] > 5 * d["spent"][1]
    ),
}


def is_ahead(names, method, sign):
    """Whether a method has come further than parameter-shift on half the budget."""
    ours, theirs = (
        np.interp(names["BUDGET"] / 2, *names["histories"][own].T)
        for own in (method, "parameter-shift")
    )
    return sign * (ours - theirs) > 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(DEMOS.glob("*.py")), ids=lambda path: path.stem)
def test_demo(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
    names = runpy.run_path(str(path), run_name="__main__")
    plt.close("all")
    assert FINDINGS[path.stem](names)
    announced = re.findall(r"\w+\.png", capsys.readouterr().out)
    assert announced
    assert sorted(announced) == sorted(file.name for file in tmp_path.glob("figures/*"))
