"""Keep DistributedDataParallel from overwriting a rank's own buffers with those of rank 0."""

from functools import cache
from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel


class PerRank(nn.Module):
    """A module whose buffers describe its rank's gas, as `density` and `species` do."""

    def __init__(self) -> None:
        super().__init__()
        _watch_for_wrappers()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _watch_for_wrappers()

    def _own_buffer_names(self) -> set[str]:
        """Present ones, and those that may be assigned later."""
        raise NotImplementedError


def _exempt(wrapper: Any, attribute: str, model: nn.Module | None) -> None:
    if isinstance(wrapper, DistributedDataParallel) and attribute == "module" and model is not None:
        for path, module in model.named_modules(remove_duplicate=False):
            if isinstance(module, PerRank):
                names = (f"{path}.{name}".lstrip(".") for name in module._own_buffer_names())
                wrapper.parameters_to_ignore.update(names)


@cache
def _watch_for_wrappers() -> None:
    """The wrapper asks only the outermost module what to leave alone, and that one is the user's.

    So only a global hook can keep released programs right. It sees the wrapper take its module,
    which it does before its first broadcast, and touches nothing but the names of our own buffers.
    """
    register_module_module_registration_hook(_exempt)
