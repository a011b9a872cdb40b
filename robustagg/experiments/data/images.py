"""Folders of images, one folder per class."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from robustagg.experiments.extras import require

_LARGEST_SIDE = 64
_GREY = {"1", "L", "LA", "I", "F", "I;16", "I;16B", "I;16L"}


def read_image_folders(folder: Path, size: int | None) -> list[np.ndarray]:
    """Inputs and labels: of the whole folder, or of its `train` and then of its `test` or `val` folder."""
    require("PIL")
    from PIL import ExifTags, Image, ImageOps

    inner = {path.name.lower(): path for path in _visible(folder) if path.is_dir()}
    roots = [folder]
    if "train" in inner:
        roots = [inner["train"], *[inner[name] for name in ("test", "val", "valid", "validation") if name in inner][:1]]
    suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    parts = [_labelled_files(root, suffixes) for root in roots]

    @contextmanager
    def opened(path: Path) -> Iterator[Image.Image]:
        try:
            with Image.open(path) as image:
                yield image
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
            raise ValueError(f"{path.relative_to(folder)} is not a readable image ({error}); remove it") from None

    def size_and_greyness(path: Path) -> tuple[tuple[int, ...], bool]:
        with opened(path) as image:
            turned = image.getexif().get(ExifTags.Base.Orientation, 1) > 4
            return image.size[:: -1 if turned else 1], image.mode in _GREY

    def pixels(path: Path, shape: tuple[int, int], mode: str) -> np.ndarray:
        with opened(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):
                image = Image.fromarray((np.asarray(image) // 257).astype(np.uint8))
            image = image.convert("RGBA") if "transparency" in image.info else image
            return np.atleast_3d(np.asarray(image.convert(mode).resize(shape))).transpose(2, 0, 1)

    sizes, greys = zip(*(size_and_greyness(path) for part in parts for path in part), strict=True)
    width, height = Counter(sizes).most_common(1)[0][0]
    shrink = min(_LARGEST_SIDE / max(width, height), 1)
    shape = (size, size) if size else (max(round(width * shrink), 1), max(round(height * shrink), 1))
    arrays, mode = [], "L" if all(greys) else "RGB"
    for part in parts:
        arrays += [np.stack([pixels(path, shape, mode) for path in part]), np.array(list(part.values()))]
    return arrays


def _labelled_files(root: Path, suffixes: set[str]) -> dict[Path, str]:
    found = {
        path: group.name
        for group in _visible(root)
        if group.is_dir()
        for path in sorted(group.rglob("*"))
        if path.suffix.lower() in suffixes and not any(part.startswith(".") for part in path.relative_to(group).parts)
    }
    if not found:
        raise ValueError(f"{root.name} holds no IDX files, no CIFAR files, and no folders of images by class")
    return found


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")))
