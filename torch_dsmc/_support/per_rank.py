"""Keep DistributedDataParallel from overwriting a rank's own buffers with those of rank 0."""

from typing import Any

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook
from torch.nn.parallel import DistributedDataParallel


class PerRank(nn.Module):
    """A module whose buffers describe its rank's gas, as `density` and `species` do."""

    def _own_buffer_names(self) -> set[str]:
        """Present ones, and those that may be assigned later."""
        raise NotImplementedError


def _exempt(wrapper: Any, attribute: str, model: nn.Module | None) -> None:
    if isinstance(wrapper, DistributedDataParallel) and attribute == "module" and model is not None:
        for path, module in model.named_modules(remove_duplicate=False):
            if isinstance(module, PerRank):
                names = (f"{path}.{name}".lstrip(".") for name in module._own_buffer_names())
                wrapper.parameters_to_ignore.update(names)


# The wrapper asks only the outermost module what to leave alone, and that one is the user's. This
# hook sees the wrapper take its module, which it does before its first broadcast.
register_module_module_registration_hook(_exempt)
