"""Code for outside libraries. Nothing here is imported before its library is."""

import warnings
from types import ModuleType

from shmoe.integrations.loss_scales import follow_accelerator, follow_scaler, follow_trainer
from shmoe.ops.import_hook import after_import


def _with_peft(peft: ModuleType) -> None:
    if tuple(map(int, peft.__version__.split(".")[:2])) < (0, 22):
        return
    try:
        from shmoe.integrations.peft import install

        install()
    except (ImportError, AttributeError) as error:  # which must not fail the user's own import
        warnings.warn(
            f"shmoe does not know peft {peft.__version__} ({error}), so LoRA may run on peft's "
            "code, and an adapter may lack its routing bias",
            RuntimeWarning,
            stacklevel=2,
        )


def _with_transformers(models: ModuleType) -> None:
    from shmoe.integrations.saving import install

    install(models)


def _with_pyro(distributions: ModuleType) -> None:
    from shmoe.integrations.pyro import install

    install(distributions.TorchDistributionMixin)


def wait_for_libraries() -> None:
    """shmoe's classes meet these without their user importing any integration."""
    after_import("peft", _with_peft)
    after_import("transformers.modeling_utils", _with_transformers)
    after_import("pyro.distributions.torch_distribution", _with_pyro)
    after_import("transformers.trainer", lambda found: follow_trainer(found.Trainer))
    after_import("accelerate.accelerator", lambda found: follow_accelerator(found.Accelerator))
    after_import("torch.amp.grad_scaler", lambda found: follow_scaler(found.GradScaler))
    after_import(
        "torch.distributed.fsdp.sharded_grad_scaler",
        lambda found: follow_scaler(found.ShardedGradScaler),
    )
