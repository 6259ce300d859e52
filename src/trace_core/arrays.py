"""Names for array types. Shapes, units and frames stand in each function's docstring."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: A component's part of a checkpoint: plain arrays by name, so that no pickle is needed.
State: TypeAlias = dict[str, Array]


def nest(prefix: str, state: State) -> State:
    """Put `state` under `prefix`, to be merged with other components' states."""
    return {f"{prefix}.{name}": value for name, value in state.items()}


def unnest(prefix: str, state: State) -> State:
    """Take back what `nest` put under `prefix`."""
    start = f"{prefix}."
    return {name[len(start) :]: value for name, value in state.items() if name.startswith(start)}
