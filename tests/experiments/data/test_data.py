"""Splits, and the sources that are not tables: .npz files, IDX files, CIFAR files and folders of images."""

import gzip

import numpy as np
import pytest
import torch
from PIL import Image

from robustagg.experiments import load_data, splits

LABELS = np.arange(500) % 10
IMAGES = np.random.default_rng(0).integers(256, size=(20, 5, 6), dtype=np.uint8)


@pytest.mark.parametrize("split", [splits.IID(), splits.LabelSorted(), splits.Similarity(0.3), splits.Dirichlet(0.01)])
@pytest.mark.parametrize("clients", [1, 50, 500])
def test_every_split_is_a_full_partition(split, clients):
    shares = split(LABELS, clients, np.random.default_rng(0))
    assert len(shares) == clients
    assert min(map(len, shares)) > 0
    assert sorted(np.concatenate(shares)) == list(range(500))


@pytest.mark.parametrize(
    ("split", "low", "high"),
    [
        (splits.IID(), 0.1, 0.25),
        (splits.LabelSorted(), 1, 1),
        (splits.Similarity(0.5), 0.45, 0.65),
        (splits.Dirichlet(1e4), 0.1, 0.13),
    ],
)
def test_the_share_of_a_clients_commonest_label(split, low, high):
    shares = split(LABELS, 10, np.random.default_rng(0))
    commonest_fractions = [np.bincount(LABELS[share]).max() / len(share) for share in shares]
    assert low <= np.mean(commonest_fractions) <= high


def idx_bytes(array):
    """Return the contents of an IDX file of unsigned bytes."""
    magic = bytes([0, 0, 8, array.ndim])
    shape = np.array(array.shape, ">u4").tobytes()
    return magic + shape + array.astype("u1").tobytes()


def write_idx_folder(folder):
    (folder / "train-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx_bytes(IMAGES)))
    (folder / "train-labels-idx1-ubyte").write_bytes(idx_bytes(LABELS[:20]))
    (folder / "t10k-images.idx3-ubyte").write_bytes(idx_bytes(IMAGES[:3]))
    (folder / "t10k-labels.idx1-ubyte").write_bytes(idx_bytes(LABELS[:3]))


def test_idx_and_npz_give_the_same_standardised_data(tmp_path):
    write_idx_folder(tmp_path)
    np.savez(
        tmp_path / "own.npz",
        X_train=IMAGES[..., None],
        y_train=LABELS[:20] + 1,
        X_test=IMAGES[:3, ..., None],
        y_test=[1, 2, 3],
    )
    for data in (load_data(tmp_path), load_data(tmp_path / "own.npz")):
        np.testing.assert_allclose(data.train_inputs[:, 0], (IMAGES - IMAGES.mean()) / IMAGES.std(), atol=1e-5)
        assert torch.equal(data.test_inputs, data.train_inputs[:3])
        assert data.train_labels.tolist() == LABELS[:20].tolist()
        assert data.classes == 10


def test_x_and_y_are_split_four_to_one(tmp_path):
    np.savez(tmp_path / "own.npz", x=IMAGES.reshape(20, -1), y=["cat", "dog"] * 10)
    data = load_data(tmp_path / "own.npz")
    assert data.train_inputs.shape == (16, 30)
    assert data.test_inputs.shape == (4, 30)
    assert data.classes == 2


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": IMAGES}, "must hold x and y"),
        ({"x": IMAGES, "y": LABELS}, "one length"),
        ({"x": IMAGES * np.nan, "y": LABELS[:20]}, "finite.*row 0, column 0"),
        ({"x": IMAGES, "y": LABELS[:20] / 3}, "one class per example"),
        ({"x": IMAGES, "y": np.array([None] * 20)}, "pickle"),
    ],
)
def test_an_unusable_npz_is_explained(arrays, message, tmp_path):
    np.savez(tmp_path / "own.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        load_data(tmp_path / "own.npz")


@pytest.mark.parametrize(
    "data", [b"", b"\x1f\x8b broken", idx_bytes(IMAGES)[:-1], gzip.compress(idx_bytes(IMAGES))[:-9]]
)
def test_a_damaged_idx_file_is_explained(data, tmp_path):
    write_idx_folder(tmp_path)
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(data)
    with pytest.raises(ValueError, match="cannot be used"):
        load_data(tmp_path)


def assert_holds(data, images, labels):
    """Assert that the training set is these images, standardised as a whole, with these labels."""
    np.testing.assert_allclose(data.train_inputs, (images - images.mean()) / images.std(), atol=1e-4)
    assert data.train_labels.tolist() == list(labels)


@pytest.mark.parametrize(
    ("names", "label_bytes"), [(["data_batch_1.bin", "test_batch.bin"], 1), (["train.bin", "test.bin"], 2)]
)
def test_cifar(names, label_bytes, tmp_path):
    images = np.random.default_rng(0).integers(256, size=(20, 3, 32, 32))
    coarse_labels = np.zeros((20, label_bytes - 1))  # Only CIFAR-100 has them.
    records = np.column_stack([coarse_labels, LABELS[:20], images.reshape(20, -1)]).astype("u1")
    (tmp_path / "unpacked").mkdir()
    for name in names:
        records.tofile(tmp_path / "unpacked" / name)
    assert_holds(load_data(tmp_path), images, LABELS[:20])


def test_emnist_and_qmnist(tmp_path):
    labels_by_set = {
        "emnist-letters": LABELS[:20] + 1,  # These count from 1.
        "qmnist": np.column_stack([LABELS[:20], IMAGES[:, 0]]),  # These are rows that start with the class.
    }
    for part in ("train", "test"):
        for name, labels in labels_by_set.items():
            (tmp_path / f"{name}-{part}-images-idx3-ubyte").write_bytes(idx_bytes(IMAGES))
            (tmp_path / f"{name}-{part}-labels-idx{labels.ndim}-int.gz").write_bytes(gzip.compress(idx_bytes(labels)))
        (tmp_path / f"qmnist-{part}-labels.tsv.gz").write_bytes(b"")
    for subset in ("letters", "qmnist"):
        assert_holds(load_data(tmp_path, subset=subset), IMAGES[:, None], LABELS[:20])
    with pytest.raises(ValueError, match="'letters', 'qmnist'; name one as subset"):
        load_data(tmp_path)


def test_folders_of_images(tmp_path):
    class_names = ["cat"] * 10 + ["dog"] * 10
    for part in ("train", "val"):
        for index, pixels in enumerate(IMAGES):
            folder = tmp_path / part / class_names[index]
            folder.mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels).save(folder / f"{index:02}.PNG")
            (folder / "Thumbs.db").write_bytes(b"")
    Image.new("L", (9, 9)).save(tmp_path / "val" / "cat" / "another size.jpg")
    assert_holds(load_data(tmp_path), IMAGES[:, None], [0] * 10 + [1] * 10)

    Image.new("RGBA", (9, 9)).save(tmp_path / "val" / "cat" / "colour.png")
    assert load_data(tmp_path / "val", size=4).train_inputs.shape == (18, 3, 4, 4)

    (tmp_path / "val" / "dog" / "broken.png").write_bytes(b"?")
    with pytest.raises(ValueError, match=r"broken\.png is not a readable image"):
        load_data(tmp_path)
