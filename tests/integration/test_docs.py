import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def anchors(page):
    """As GitHub makes them from the headings."""
    text = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.*)", text, re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def needs_the_libraries(example):
    """tests/libraries runs these."""
    return bool(re.search(r"integrations\.(neuralforecast|gluonts)", example))


def needs_ranks(example):
    """tests/distributed runs these."""
    return "init_process_group" in example


def needs_a_download(example):
    return "from_pretrained(name" in example


@pytest.mark.downloads
def test_the_readmes_checkpoint_answers(capsys):
    (example,) = filter(needs_a_download, examples(ROOT / "README.md"))
    exec(example, {})
    assert "Paris" in capsys.readouterr().out


def runs_here(example):
    return not any(needs(example) for needs in (needs_the_libraries, needs_ranks, needs_a_download))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if any(map(runs_here, examples(page)))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    from shmoe.forecast._training import loop

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(loop, "default_steps", lambda _: 3)
    names = {}
    for example in examples(page):
        if "import transformers" in example:
            pytest.importorskip("transformers")
        if "torch.onnx" in example:
            pytest.importorskip("onnxruntime")
        if "from torchao" in example:
            pytest.importorskip("torchao")
        if runs_here(example):
            exec(example, names)
    assert "shmoe" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / path if path else page, anchor) for path, anchor in links]
    assert [t for t in targets if not t[0].exists() or (t[1] and t[1] not in anchors(t[0]))] == []
