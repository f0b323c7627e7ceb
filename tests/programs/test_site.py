"""The site builds without a warning, and each demo on it shows what it says."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from sphinx.application import Sphinx

import pennylane_epsr as pe

ROOT = Path(__file__).parents[2]

# What each demo must show even at its reduced size, from the names that it leaves behind.
FINDINGS = {
    "classifier": lambda d: (
        all(own[-1, 1] > max(0.75, own[0, 1]) for own in d["histories"].values())
        and 5 * d["histories"]["epsr"][-1, 0] < d["histories"]["parameter-shift"][-1, 0]
    ),
    "hamiltonian_learning": lambda d: np.abs(d["guess"] - d["TRUTH"]).max() < 0.2,
    "oscillator": lambda d: np.abs(d["solution"] - d["exact"]).max() < 0.12,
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


def build(folder):
    """The names that each demo leaves behind, when the site is built in this folder."""
    generated = shutil.ignore_patterns("api", "demos", "figures")
    for name in ("docs", "demos"):
        shutil.copytree(ROOT / name, folder / name, ignore=generated)
    names, docs = {}, folder / "docs"

    def keep_names(block, variables, settings):
        names[Path(variables["src_file"]).stem] = dict(variables["example_globals"])
        return ""

    gallery = runpy.run_path(str(docs / "conf.py"), {"tags": ["quick"]})["sphinx_gallery_conf"]
    overrides = {"sphinx_gallery_conf": gallery | {"image_scrapers": ("matplotlib", keep_names)}}
    site = Sphinx(
        docs, docs, folder / "site", folder / "trees", "html", overrides, warningiserror=True
    )
    site.build()
    assert site.statuscode == 0
    return names


@pytest.mark.slow
def test_the_site(tmp_path):
    names = build(tmp_path)
    assert {path.stem for path in ROOT.glob("demos/*.py")} == set(names) == set(FINDINGS)
    assert [demo for demo, holds in FINDINGS.items() if not holds(names[demo])] == []
    pages = "".join((tmp_path / f"site/demos/{demo}.html").read_text("utf-8") for demo in names)
    assert all(f"sphx_glr_{demo}_001.png" in pages for demo in names)
    outputs = "".join(re.findall(r"sphx-glr-script-out.*?</pre>", pages, re.DOTALL))
    saved = {file.name for file in tmp_path.glob("demos/figures/*")}
    assert saved and set(re.findall(r"\w+\.png", outputs)) == saved
    for name in pe.__all__:
        assert "&gt;&gt;&gt;" in (tmp_path / f"site/api/pennylane_epsr.{name}.html").read_text(
            "utf-8"
        )
