import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

DEMOS = Path(__file__).parents[1] / "demos"

# What each demo must show even at its reduced size, from the names that it leaves behind.
FINDINGS = {
    "hamiltonian_learning": lambda d: np.abs(d["guess"] - d["TRUTH"]).max() < 0.2,
    "paper_circuit": lambda d: (
        np.median(d["errors"]) < 1e-9 and all(1 <= ratio <= bound for ratio, bound in d["bounds"])
    ),
    "paper_nodes": lambda d: d["distances"].max() < 1e-5,
    "qaoa": lambda d: d["trained"] @ d["cuts"] > 1.05 * d["cuts"].mean(),
    "quickstart": lambda d: d["value"] < 0.5 and (d["ours"][1:] < d["theirs"][1:]).all(),
    "vqe": lambda d: 0 < d["mean"][-1] < 0.01,
}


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
