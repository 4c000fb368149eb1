import copy
import dataclasses
import re
from pathlib import Path

import pytest
import torch

import shmoe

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


def needs_a_download(example):
    return "from_pretrained(name" in example


@pytest.mark.downloads
def test_the_readmes_checkpoint_answers(capsys):
    (example,) = filter(needs_a_download, examples(ROOT / "README.md"))
    exec(example, {})
    assert "Paris" in capsys.readouterr().out


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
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
        if not needs_the_libraries(example) and not needs_a_download(example):
            exec(example, names)
    assert "shmoe" in names


def test_the_recipes_trainer_takes_the_steps_of_its_loop(tmp_path, monkeypatch):
    pytest.importorskip("accelerate")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(ROOT / "docs" / "training.md"):
        exec(example, names)
    start, rows = names["MixtureForCausalLM"](names["config"]), names["rows"][:4]
    settings = {"max_steps": 1, "max_grad_norm": 0, "per_device_train_batch_size": 1}
    arguments = dataclasses.replace(names["arguments"], gradient_accumulation_steps=4, **settings)
    trained, plain = copy.deepcopy(start), copy.deepcopy(start).train()
    optimizers = torch.optim.SGD(trained.parameters(), 1.0), None
    trainer = names["MixtureTrainer"](trained, arguments, train_dataset=rows, optimizers=optimizers)
    trainer.add_callback(names["UpdateBias"])
    trainer.train()

    for row in rows:
        with shmoe.collect_routing() as calls:
            loss = plain(row["input_ids"][None], labels=row["labels"][None]).loss
        ((loss + 0.01 * calls.switch_loss) / 4).backward()
    torch.optim.SGD(plain.parameters(), 1.0).step()
    shmoe.update_routing_bias(plain)
    torch.testing.assert_close(trained.state_dict(), plain.state_dict())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / path if path else page, anchor) for path, anchor in links]
    assert [t for t in targets if not t[0].exists() or (t[1] and t[1] not in anchors(t[0]))] == []
