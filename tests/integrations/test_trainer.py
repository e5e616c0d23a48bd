"""Hugging Face's Trainer, on a tiny random model. Nothing is downloaded."""

import pytest
from networks import torch, weight_defect

from stiefel_any.integrations.torch import constrain, orthogonal

pytestmark = [pytest.mark.longer, pytest.mark.xdist_group("trainer")]


@pytest.fixture
def transformers(monkeypatch):
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    pytest.importorskip("accelerate")
    return pytest.importorskip("transformers")


def tiny(transformers):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    config = transformers.LlamaConfig(
        vocab_size=32, num_hidden_layers=2, tie_word_embeddings=True, **sizes
    )
    return transformers.LlamaForCausalLM(config)


def queries(model):
    return [layer.self_attn.q_proj.weight for layer in model.model.layers]


def trained(transformers, folder, resume=None):
    model = tiny(transformers)
    optimizer = torch.optim.AdamW(model.parameters(), 0.02)
    constrain(optimizer, queries(model), blocks=2)
    constrain(optimizer, [model.lm_head.weight, model.model.embed_tokens.weight])
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=6,
        save_steps=3,
        logging_steps=1,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        bf16=True,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    data = [{"input_ids": row, "labels": row} for row in torch.randint(32, (4, 8))]
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data, optimizers=(optimizer, None)
    )
    trainer.train(resume_from_checkpoint=resume)
    return model, [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]


def test_training_resuming_and_saving(transformers, tmp_path):
    model, losses = trained(transformers, tmp_path / "first")
    assert losses[-1] < 0.9 * losses[0]
    assert max(weight_defect(W, 2, 8, 16) for W in queries(model)) < 1e-5
    assert weight_defect(model.lm_head.weight) < 1e-5

    resumed, _ = trained(transformers, tmp_path / "second", tmp_path / "first" / "checkpoint-3")
    torch.testing.assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)

    model.save_pretrained(tmp_path / "saved")
    loaded = type(model).from_pretrained(tmp_path / "saved")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert loaded.lm_head.weight is loaded.model.embed_tokens.weight


def test_an_optimiser_that_accelerate_has_wrapped(transformers):
    from accelerate import Accelerator

    layer = torch.nn.Linear(3, 5)
    optimizer = Accelerator(cpu=True).prepare(torch.optim.SGD(layer.parameters(), 0.1))
    assert constrain(optimizer, layer.weight) is optimizer
    layer(torch.ones(3)).sum().backward()
    optimizer.step()
    assert weight_defect(layer.weight) < 1e-5


@pytest.mark.parametrize("parametrise", [orthogonal, torch.nn.utils.parametrizations.orthogonal])
def test_a_parametrised_layer_comes_back_only_if_made_plain(transformers, tmp_path, parametrise):
    """The manual warns of this."""
    model = tiny(transformers)
    layer = parametrise(model.model.layers[0].self_attn.q_proj)
    for plain in (False, True):
        if plain:
            torch.nn.utils.parametrize.remove_parametrizations(layer, "weight")
        model.save_pretrained(tmp_path / str(plain))
        loaded = type(model).from_pretrained(tmp_path / str(plain))
        assert torch.allclose(queries(loaded)[0], layer.weight) == plain


@pytest.mark.parametrize("evaluates", [False, True])
def test_a_schedule_free_optimiser_that_the_trainer_makes(transformers, tmp_path, evaluates):
    """By the subclass that the manual gives for FSDP."""
    pytest.importorskip("schedulefree")

    class Constrained(transformers.Trainer):
        def create_optimizer(self, *args, **kwargs):
            if self.optimizer is None:
                constrain(super().create_optimizer(*args, **kwargs), queries(self.model))
            return self.optimizer

    arguments = transformers.TrainingArguments(
        tmp_path,
        optim="schedule_free_adamw",
        learning_rate=0.05,
        lr_scheduler_type="constant",
        max_steps=6,
        eval_strategy="steps" if evaluates else "no",
        eval_steps=3,
        use_cpu=True,
        report_to=[],
        disable_tqdm=True,
    )
    model = tiny(transformers)
    data = [{"input_ids": row, "labels": row} for row in torch.randint(32, (4, 8))]
    trainer = Constrained(model, arguments, train_dataset=data, eval_dataset=data)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    assert trainer.evaluate()["eval_loss"] < 0.9 * before
    for version in (model, type(model).from_pretrained(tmp_path / "checkpoint-6")):
        assert max(map(weight_defect, queries(version))) < 1e-5
