"""A CVXPY problem as a layer of a neural network. torch is imported when `TorchLayer` is."""

from importlib import import_module

__all__ = ["TorchLayer"]


def __getattr__(name: str) -> type:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        import_module("torch")
    except ImportError as error:
        raise ImportError("TorchLayer needs torch: pip install 'cvxnear[torch]'") from error
    return import_module("cvxnear.layers.torch_layer").TorchLayer
