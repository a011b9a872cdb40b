"""The code behind `robustagg.nvflare`.

- `aggregator.py` has the class that NVFlare calls.
- `controllers.py` knows the workflows that call it, and refuses those that a median cannot serve.
- `replies.py` reads what a site sends.
- `params.py` works on a model's parameters, which NVFlare holds as a dictionary of NumPy arrays or of tensors.
"""

try:
    import nvflare.app_common.aggregators.model_aggregator  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"robustagg.nvflare needs NVFlare 2.9 or later ({error}). Install robustagg[nvflare]: in its source folder, "
        'run pip install ".[nvflare]"'
    ) from error

from robustagg._nvflare.aggregator import RobustAggregator

__all__ = ["RobustAggregator"]
