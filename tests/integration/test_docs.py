import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def needs_the_libraries(example):
    """tests/libraries runs these."""
    return bool(re.search(r"integrations\.(neuralforecast|gluonts)", example))


def needs_a_download(example):
    return "from_pretrained(name" in example


@pytest.mark.downloads
def test_the_readmes_checkpoint_answers(capsys):
    (example,) = filter(needs_a_download, examples(ROOT / "README.md"))
    exec(example, {})
    assert "Paris" in capsys.readouterr().out


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    from shmoe.forecast import training

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training, "default_steps", lambda _: 3)
    names = {}
    for example in examples(page):
        if "import transformers" in example:
            pytest.importorskip("transformers")
        if "from torchao" in example:
            pytest.importorskip("torchao")
        if not needs_the_libraries(example) and not needs_a_download(example):
            exec(example, names)
    assert "shmoe" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
