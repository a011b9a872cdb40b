"""Turn the caller's updates into one checked `UpdateBatch`, and turn the result back into the caller's containers.

`screening.screen` is the way in, and `UpdateBatch.pack` the way out. From the bottom up:

- `arrays`: one array of any library, as a tensor and a `TensorSpec`.
- `containers`: one client's update, as tensors by key and a `Layout`. Each leaf of an update is called an entry.
- `layout`: the keys, shapes and dtypes that most clients agree on.
- `statistics`: the entries that are not parameters, such as BatchNorm's running variance.
- `weights`: the caller's weights and ids.
- `batch`: all of a round's updates together.
- `screening`: which clients are rejected, and why.
- `reference`: the server's own update.
- `energies`, `dominance`: the entries that are so large that they must be statistics, whatever their names.

A client's fault raises `UnusableUpdate`, which screening catches and keeps as the reason for rejecting that client.
Such a message has no subject, so that it can follow "update 3" or "node 17". A mistake by the caller raises
`ValueError` or `TypeError`.
"""
