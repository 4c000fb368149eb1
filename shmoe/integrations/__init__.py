"""Code for outside libraries. Nothing here is imported before its library is."""

from types import ModuleType

from shmoe.ops.import_hook import after_import


def _with_peft(peft: ModuleType) -> None:
    if tuple(map(int, peft.__version__.split(".")[:2])) >= (0, 22):
        from shmoe.integrations.peft import install

        install()


def _with_transformers(models: ModuleType) -> None:
    from shmoe.integrations.saving import install

    install(models)


def wait_for_libraries() -> None:
    """A `SwitchMoE` meets these two without its user importing any integration."""
    after_import("peft", _with_peft)
    after_import("transformers.modeling_utils", _with_transformers)
