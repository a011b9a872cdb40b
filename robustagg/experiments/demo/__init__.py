"""`robustagg demo`: FedAvg and the geometric median side by side, in Flower's simulation engine."""
