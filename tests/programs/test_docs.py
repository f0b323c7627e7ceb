import doctest
import re
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import pennylane_epsr as pe

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def without_rounding_errors(text):
    return re.sub(r"\de-1[5-9]", "    0", text)


# The page on IBM needs that provider's plugin, so the hardware tests run it.
RUNNABLE = [p for p in PAGES if "```python" in p.read_text("utf-8") and p.name != "ibm.md"]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_print_what_the_page_says(page, capsys):
    names = {"__name__": "__main__"}
    for code, expected in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        assert without_rounding_errors(capsys.readouterr().out) == without_rounding_errors(expected)


def test_links_lead_somewhere():
    links = [
        (page.parent / file if file else page, anchor)
        for page in PAGES
        for file, anchor in re.findall(r"]\((?!http)(.*?)(?:#(.*?))?\)", page.read_text("utf-8"))
    ]
    assert links
    for file, anchor in links:
        assert file.exists()
        if anchor:
            assert f"#-{anchor}\n" in file.read_text("utf-8").lower().replace(" ", "-").replace(
                "`", ""
            )


@pytest.mark.parametrize("name", pe.__all__)
def test_docstring_examples(name):
    text, names = getattr(pe, name).__doc__, {"np": np, "qml": qml, "pe": pe}
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, names, name, None, None)
    )
    assert result.attempted and not result.failed
