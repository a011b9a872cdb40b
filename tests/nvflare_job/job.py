"""Five rounds of FedOptRecipe in the simulator. The sites and the server leave notes in the working folder."""

import os
from pathlib import Path

from nvflare.app_opt.pt.recipes.fedopt import FedOptRecipe
from nvflare.recipe import SimEnv
from server import Net, reference

from robustagg.nvflare import RobustAggregator

os.environ["NOTES"] = str(Path.cwd())
weights = {"site-1": 3, "site-2": 2, "site-3": 2, "site-4": 1}
recipe = FedOptRecipe(
    model=Net(),
    min_clients=5,
    num_rounds=5,
    train_script=str(Path(__file__).with_name("client.py")),
    aggregator=RobustAggregator(reputation=True, client_weights=weights, reference=reference, audit="audit"),
    optimizer_args={"path": "torch.optim.SGD", "args": {"lr": 1.0, "momentum": 0.5}},
)
recipe.execute(SimEnv(num_clients=5, workspace_root=str(Path("workspace").absolute())))
