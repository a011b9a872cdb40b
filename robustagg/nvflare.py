"""The aggregator for NVFlare's `FedAvgRecipe` and `FedOptRecipe`. NVFlare calls a client a site."""

# NVFlare copies this file into every job, with the modules that it imports, but it copies no packages. The code is in a
# package, so that a job always runs the server's installed release. Exported jobs hold this import: it must not change.
from robustagg._nvflare import RobustAggregator

__all__ = ["RobustAggregator"]
