"""`robustagg demo`: FedAvg and the geometric median side by side, in Flower's simulation engine.

`command.py` starts `simulation.py`, the Flower server, as a process of its own. `client.py` is the Flower client.
"""
