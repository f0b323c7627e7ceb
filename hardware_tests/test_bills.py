import re
import runpy
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "benchmarks"


def test_the_benchmark_of_bills_runs(monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", ["bills.py", "--quick"])
    runpy.run_path(str(FOLDER / "bills.py"), run_name="__main__")
    ratios = list(map(float, re.findall(r"\(([\d.]+) x\)", capsys.readouterr().out)))
    assert len(ratios) == 5 and min(ratios) >= 1
