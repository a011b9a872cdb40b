"""Load classification data from users' files.

`loading.load_data` chooses a reader: `benchmarks` for IDX and CIFAR files, `images` for folders of images, or `tables`.
`preparation` then turns the reader's arrays into a `Dataset`, and `provenance` keeps what the report says about it.

A table is read in steps. `text` decodes the file, `sheets` finds its header and rows, and `tables` gives each column
its role. `columns` turns one column into numbers, for which `cells` parses numbers and `dates` parses dates.
"""

from robustagg.experiments.data.dataset import Dataset, SitedDataset
from robustagg.experiments.data.loading import load_data

__all__ = ["Dataset", "SitedDataset", "load_data"]
