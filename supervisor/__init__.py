"""A supervisory optimiser for process plants. `Model` is the public API; all else is private."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from supervisor.model.builder import Model

__all__ = ["Model"]


def __getattr__(name: str) -> Any:
    # Imported late, so that the commands can configure the numerical libraries before those load.
    if name == "Model":
        from supervisor.model.builder import Model

        return Model
    raise AttributeError(f"module 'supervisor' has no attribute {name!r}")
