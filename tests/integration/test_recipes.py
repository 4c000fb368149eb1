"""What the manuals' training recipes learn, and what comes back from disk."""

import copy
import dataclasses

import pytest
import torch

import shmoe
from tests.integration.families import transformers
from tests.integration.test_docs import ROOT, examples, needs_the_libraries
from tests.parity import assert_close

peft = pytest.importorskip("peft")
pytest.importorskip("accelerate")
pytest.importorskip("torchao")

PROBE = torch.arange(60).view(3, 20)


@torch.no_grad()
def logits(model):
    return copy.deepcopy(model).eval()(PROBE).logits


@pytest.fixture
def saved(monkeypatch):
    """For each folder, the logits of the model that was saved there."""
    found = {}
    for owner in (transformers.PreTrainedModel, peft.PeftModel):

        def save(model, folder, theirs=owner.save_pretrained, **options):
            found[folder] = logits(model)
            theirs(model, folder, **options)

        monkeypatch.setattr(owner, "save_pretrained", save)
    return found


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page, and gives its names."""
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for example in examples(ROOT / "docs" / page):
            if not needs_the_libraries(example):
                exec(example, names)
        return names

    return run


def test_integrations_models_come_back(run, saved):
    names = run("integrations.md")
    assert_close(logits(transformers.AutoModelForCausalLM.from_pretrained("int8")), saved["int8"])
    assert_close(logits(names["MixtureForCausalLM"].from_pretrained("mixture")), saved["mixture"])
    assert_close(logits(names["tuned"]), saved["adapter"])
    assert not torch.allclose(saved["mixture"], saved["dense"], atol=1e-3)


def test_the_upcycled_model_and_the_trainers_checkpoint_come_back(run, saved):
    names = run("training.md")
    assert_close(logits(names["model"]), saved["dense"])
    (folder,) = (name for name in saved if "checkpoint" in name)
    assert_close(logits(names["MixtureForCausalLM"].from_pretrained(folder)), saved[folder])


def test_lora_over_four_bits_learns_and_comes_back(run, saved):
    names = run("fine-tuning.md")
    tokens = names["tokens"]
    base, again, merged = (
        model.eval()(tokens, labels=tokens).loss
        for model in (names["load"](True), names["again"], names["merged"])
    )
    assert max(again, merged) < base / 2
    assert_close(logits(names["again"]), saved["adapter"])
    experts = [p for name, p in names["again"].named_parameters() if "experts" in name]
    assert all(p.any() for p in experts)
    assert names["b"].grad.any()


@pytest.mark.parametrize(("smoothing", "with_lora"), [(0.0, False), (0.1, False), (0.1, True)])
def test_the_trainer_learns_the_next_token(run, smoothing, with_lora):
    names = run("training.md")
    model = names["MixtureForCausalLM"](names["config"])
    if with_lora:
        model = peft.get_peft_model(model, peft.LoraConfig(r=16, target_modules=["lm_head"]))
    text = (torch.arange(8)[:, None] + torch.arange(12)) % 8
    settings = {"max_steps": 60, "learning_rate": 0.01, "label_smoothing_factor": smoothing}
    quick = {"gradient_accumulation_steps": 1, "gradient_checkpointing": False}
    arguments = dataclasses.replace(names["arguments"], **settings, **quick)
    rows = [{"input_ids": tokens, "labels": tokens} for tokens in text]
    arguments.remove_unused_columns = False
    transformers.Trainer(model, arguments, train_dataset=rows).train()
    assert torch.equal(model.eval()(text).logits.argmax(-1), (text + 1) % 8)


@pytest.mark.parametrize("adds_its_own", [True, False])
def test_the_trainer_takes_the_steps_of_the_loop(run, adds_its_own):
    """An epoch's last step has fewer micro-batches than were asked for."""
    names = run("training.md")
    start, rows = names["MixtureForCausalLM"](names["config"]), names["rows"][:4]
    settings = {"max_steps": 1, "max_grad_norm": 0, "per_device_train_batch_size": 1}
    arguments = dataclasses.replace(names["arguments"], gradient_accumulation_steps=6, **settings)
    trained, plain = copy.deepcopy(start), copy.deepcopy(start).train()
    optimizers = torch.optim.SGD(trained.parameters(), 1.0), None
    for model in (plain,) if adds_its_own else (plain, trained):
        for block in model.model.layers:
            block.mlp.switch_weight = 0
    kind = transformers.Trainer if adds_its_own else names["MixtureTrainer"]
    trainer = kind(trained, arguments, train_dataset=rows, optimizers=optimizers)
    trainer.add_callback(names["UpdateBias"])
    trainer.train()

    for row in rows:
        with shmoe.collect_routing() as calls:
            loss = plain(row["input_ids"][None], labels=row["labels"][None]).loss
        ((loss + 0.01 * calls.switch_loss) / 4).backward()
    torch.optim.SGD(plain.parameters(), 1.0).step()
    shmoe.update_routing_bias(plain)
    torch.testing.assert_close(trained.state_dict(), plain.state_dict())


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="this torch has no Muon")
def test_muon_takes_each_expert_for_a_matrix(run):
    layer, x = shmoe.SwitchMoE(8, 12, 3), torch.randn(40, 8)
    stacks = [layer.gate_up_proj, layer.down_proj]
    matrices = [torch.nn.Parameter(matrix.clone()) for stack in stacks for matrix in stack.detach()]
    ours = run("training.md")["muon_for_experts"](stacks, lr=0.1)
    theirs = torch.optim.Muon(matrices, lr=0.1)
    for _ in range(3):
        layer(x).square().sum().backward()
        for matrix, grad in zip(matrices, [g for stack in stacks for g in stack.grad], strict=True):
            matrix.grad = grad.clone()
        ours.step(), theirs.step(), layer.zero_grad()
    assert all(map(torch.equal, [*stacks[0], *stacks[1]], matrices))
