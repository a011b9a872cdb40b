"""Four sites in NVFlare's simulator, of which one sends noise: python job.py [--average] [--out FOLDER]"""

import argparse
from pathlib import Path

from model import Net
from nvflare.app_opt.pt.recipes.fedavg import FedAvgRecipe
from nvflare.recipe import SimEnv

from robustagg.nvflare import RobustAggregator

SITES = 4

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--average", action="store_true", help="use NVFlare's own average")
    parser.add_argument("--out", type=Path, default=Path("results/nvflare"))
    arguments = parser.parse_args()

    aggregator = None
    if not arguments.average:
        aggregator = RobustAggregator(reputation=True, audit=arguments.out / "audit")
    recipe = FedAvgRecipe(
        model=Net(),
        min_clients=SITES,
        num_rounds=4,
        train_script=str(Path(__file__).with_name("client.py")),
        train_args=str(SITES),
        aggregator=aggregator,
    )
    recipe.execute(SimEnv(num_clients=SITES, workspace_root=str(arguments.out.absolute())))
