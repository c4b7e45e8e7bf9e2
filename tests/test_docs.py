"""Run each page's Python examples, in order, in a scratch folder."""

import re
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tbjax.formats._configuration import read_config

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tests" / "formats" / "fit_1", "output/demo")
    for content in blocks(page, "toml"):
        if name := re.match(r"# (\S+\.toml)\n", content):
            Path(name[1]).write_text(content, encoding="utf-8")
    Path("examples.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert "tb" in runpy.run_path("examples.py")
    plt.close("all")


@pytest.mark.quick
def test_the_configuration_file_is_read(tmp_path):
    (tmp_path / "fit.toml").write_text(blocks(ROOT / "docs" / "fit-command.md", "toml")[0], encoding="utf-8")
    plan = read_config(tmp_path / "fit.toml")
    assert plan.forecast == 5 and len(plan.targets) == 2


@pytest.mark.quick
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
