"""Read folders of images, one folder per class. Pillow is optional, so each function imports it for itself."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from robustagg.experiments.data.dataset import Examples, RawData
from robustagg.experiments.extras import require

if TYPE_CHECKING:
    import PIL.Image

_MAX_DEFAULT_SIDE = 64
_TEST_FOLDER_NAMES = ("test", "val", "valid", "validation")
_GREY_MODES = {"1", "L", "LA", "I", "F", "I;16", "I;16B", "I;16L"}
_LAST_UNSWAPPED_ORIENTATION = 4  # The EXIF orientations above this one swap the width and the height.
_16_TO_8_BITS = 257  # 65,535 / 255.

_Size = tuple[int, int]
"""Width and height, in pixels."""


def read_image_folders(folder: Path, side: int | None) -> RawData:
    """Read the images in `folder`, or in its `train` folder and its `test` or `val` folder.

    Args:
        folder: Each image's label is the name of the class folder that it lies in, at any depth.
        side: The side of the square to which the images are resized. None takes their commonest size, shrunk to fit 64.

    Returns:
        Images as uint8, of shape (examples, channels, height, width). There is one channel if all are grey, else three.
    """
    require("PIL")
    parts = [_find_labelled_images(root) for root in _find_train_and_test_folders(folder)]
    all_paths = [path for part in parts for path in part]
    commonest_size, mode = _choose_size_and_mode(all_paths, folder)
    size = _shrink_to_fit(commonest_size) if side is None else (side, side)

    sets = []
    for class_by_path in parts:
        images = np.stack([_read_pixels(path, folder, size, mode) for path in class_by_path])
        labels = np.array(list(class_by_path.values()))
        sets.append(Examples(images, labels))
    return RawData(*sets)


def _find_train_and_test_folders(folder: Path) -> list[Path]:
    """Return the folder that holds the training set's classes, followed by the test set's if there is one."""
    by_name = {path.name.lower(): path for path in _visible_subfolders(folder)}
    if "train" not in by_name:
        return [folder]
    for name in _TEST_FOLDER_NAMES:
        if name in by_name:
            return [by_name["train"], by_name[name]]
    return [by_name["train"]]


def _find_labelled_images(root: Path) -> dict[Path, str]:
    """Return the class name of each image below `root`, by path. Hidden files and folders are skipped."""
    from PIL import Image

    image_suffixes = {suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN}
    class_by_path = {}
    for class_folder in _visible_subfolders(root):
        for path in sorted(class_folder.rglob("*")):
            is_hidden = any(part.startswith(".") for part in path.relative_to(class_folder).parts)
            if path.suffix.lower() in image_suffixes and not is_hidden:
                class_by_path[path] = class_folder.name
    if not class_by_path:
        raise ValueError(f"{root.name} holds no IDX files, no CIFAR files, and no folders of images by class")
    return class_by_path


def _visible_subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__")) and path.is_dir())


def _choose_size_and_mode(paths: list[Path], folder: Path) -> tuple[_Size, str]:
    """Return the commonest size of the images when upright, and the Pillow mode that suits them all."""
    from PIL import ExifTags

    sizes: Counter[_Size] = Counter()
    mode = "L"
    for path in paths:
        with _open_image(path, folder) as image:
            orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
            width, height = image.size
            if orientation > _LAST_UNSWAPPED_ORIENTATION:
                sizes[height, width] += 1
            else:
                sizes[width, height] += 1
            if image.mode not in _GREY_MODES:
                mode = "RGB"
    commonest_size, _ = sizes.most_common(1)[0]
    return commonest_size, mode


def _shrink_to_fit(size: _Size) -> _Size:
    width, height = size
    factor = min(_MAX_DEFAULT_SIDE / max(width, height), 1)
    return max(round(width * factor), 1), max(round(height * factor), 1)


def _read_pixels(path: Path, folder: Path, size: _Size, mode: str) -> np.ndarray:
    """Return one image, upright and resized, with the shape (channels, height, width)."""
    from PIL import Image, ImageOps

    with _open_image(path, folder) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith("I"):
            # Pillow's own conversion would clip 16-bit values at 255.
            image = Image.fromarray((np.asarray(image) // _16_TO_8_BITS).astype(np.uint8))
        if "transparency" in image.info:
            image = image.convert("RGBA")
        pixels = np.asarray(image.convert(mode).resize(size))
        return np.atleast_3d(pixels).transpose(2, 0, 1)


@contextmanager
def _open_image(path: Path, folder: Path) -> Iterator["PIL.Image.Image"]:
    """Open an image. An error in opening or using it becomes a ValueError that names its path within `folder`."""
    from PIL import Image

    try:
        with Image.open(path) as image:
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path.relative_to(folder)} is not a readable image ({error}); remove it") from None
