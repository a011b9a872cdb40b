"""A site that adds about 1 to every number. Site 4 subtracts 100 and gives a false name. All diverge in round 3."""

import os
from pathlib import Path

import nvflare.client as flare
import torch

flare.init()
site = flare.get_site_name()
generator = torch.Generator().manual_seed(int(site[-1]))
while flare.is_running():
    received = flare.receive()
    number = received.current_round + 1
    torch.save(dict(received.params), Path(os.environ["NOTES"]) / f"{site}-{number}.pt")

    step = 1.0
    meta = {}
    if site == "site-4":
        step = -100.0
        meta = {"client_name": "site-1"}
    if number == 3:
        step = torch.nan
    params = {}
    for key, value in received.params.items():
        params[key] = value + step + 0.01 * torch.randn(value.shape, generator=generator)
    flare.send(flare.FLModel(params=params, meta=meta))
