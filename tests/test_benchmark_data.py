import bz2
import gzip
import struct
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from PIL import Image

from benchmarks import data
from benchmarks.files import DataError
from benchmarks.options import Options

CLEAN = "+1 1:0.5 3:2\n-1 2:1\n-1\n+1 1:-1 2:4\n"
SIGNED = [[0.5, 0, 2], [0, -1, 0], [0, 0, 0], [-1, 4, 0]]


@pytest.fixture
def options(tmp_path):
    return Options(None, tmp_path, False, torch.device("cpu"), 1, None, tmp_path, True, False)


def load_bytes(options, name, contents):
    (options.data / name).write_bytes(contents)
    return data.load(str(options.data / name), options)


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("clean", CLEAN.encode()),
        ("crlf", CLEAN.replace("\n", "\r\n").rstrip().encode()),
        ("bom", CLEAN.encode("utf-8-sig")),
        ("wide", CLEAN.encode("utf-16")),
        ("blank", ("\n" + CLEAN.replace("\n", " \n\n")).encode()),
        ("a.gz", gzip.compress(CLEAN.encode("utf-8-sig"), mtime=0)),
        ("a.bz2", bz2.compress(CLEAN.encode())),
        ("zero-one", CLEAN.replace("\n-1", "\n0").encode()),
        ("one-two", CLEAN.replace("\n-1", "\n1").replace("+1", "2").encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_libsvm_files_as_people_have_them(options, name, contents):
    assert load_bytes(options, name, contents).signed().tolist() == SIGNED


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("cut", b"1 1:2\n-1 2:", "truncated"),
        ("cut.gz", gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
        ("cut.bz2", bz2.compress(CLEAN.encode())[:-9], "truncated"),
        ("cut.npy", b"\x93NUMPY\x01", "truncated"),
        ("cut.mat", b"MATLAB 5.0", "truncated"),
        ("empty", b"", "empty"),
        ("nan", b"1 1:2\n-1 2:nan\n", "NaN or infinite values, first in row 2"),
        ("nan-label", b"1 1:2\nnan 2:1\n", "NaN labels"),
        ("three", b"1 1:2\n2 2:1\n3 1:1\n", "two classes, but three has 3"),
        ("huge", b"1 2000000000:1\n-1 1:1\n" * 500, "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_the_cause(options, name, contents, message):
    with pytest.raises(DataError, match=message):
        load_bytes(options, name, contents).signed()


@pytest.mark.parametrize("name", ["mnist", "a9a", "coil100", "no-such-file.npy"])
def test_missing_data_is_reported_and_not_downloaded(options, name):
    with pytest.raises(DataError, match="not found"):
        data.load(name, options)
    assert not list(options.data.iterdir())


def test_download_on_request_and_a_known_set_cut_short(options, monkeypatch):
    site = options.data / "site"
    site.mkdir()
    (site / "phishing").write_text(CLEAN * 2764)
    (site / "a9a").write_text(CLEAN)
    monkeypatch.setattr(data, "LIBSVM_SITE", site.as_uri() + "/")
    assert data.load("phishing", replace(options, download=True)).signed()[:4].tolist() == SIGNED
    with pytest.raises(DataError, match="truncated: it has 4 of"):
        data.load("a9a", replace(options, download=True))


def test_npy_and_mat(options):
    table = np.array([[0.5, 0, 2, 1], [0, 1, 0, 0], [0, 0, 0, 0], [-1, 4, 0, 1]])
    np.save(options.data / "a.npy", table)
    variables = {"X": scipy.sparse.csc_array(table[:, :3]), "Y": table[:, 3:]}
    scipy.io.savemat(options.data / "a.mat", variables)
    for name in ("a.npy", "a.mat"):
        assert data.load(str(options.data / name), options).signed().tolist() == SIGNED


@pytest.mark.parametrize("form", ["mat", "folder"])
def test_coil_100(options, form):
    shades = {(2, 0): 51, (2, 5): 102, (10, 0): 255}
    (options.data / "coil" / "coil-100").mkdir(parents=True)
    if form == "mat":
        pixels = np.array([[shade] * 1024 for shade in shades.values()], np.uint8)
        variables = {"fea": pixels, "gnd": [[2], [2], [10]]}
        scipy.io.savemat(options.data / "coil" / "COIL100.mat", variables)
    else:
        for (number, angle), shade in shades.items():
            path = options.data / "coil" / "coil-100" / f"obj{number}__{angle}.png"
            Image.new("RGB", (128, 128), (shade,) * 3).save(path)
    coil = data.load("coil100", options)
    assert coil.labels.tolist() == [2, 2, 10]
    assert torch.allclose(coil.features, torch.tensor([[0.2], [0.4], [1.0]]).expand(3, 1024))


def test_mnist_and_its_truncation(options):
    raw = options.data / "MNIST" / "raw"
    raw.mkdir(parents=True)
    images = struct.pack(">4i", 2051, 2, 28, 28) + bytes([0] * 784 + [255] * 784)
    for part in ("train", "t10k"):
        (raw / f"{part}-images-idx3-ubyte").write_bytes(images)
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 2) + b"\3\7")
    assert data.load("mnist", options).features.mean(1).tolist() == [0, 1]
    (raw / "train-images-idx3-ubyte").write_bytes(images[:-5])
    with pytest.raises(DataError, match="truncated"):
        data.load("mnist", options)
