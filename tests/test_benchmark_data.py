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
from benchmarks.data.files import DataError
from benchmarks.data.text import load as load_text
from benchmarks.harness.options import Options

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
    monkeypatch.setattr(data.sets, "LIBSVM_SITE", site.as_uri() + "/")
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


CSV = "a,b,c,label\n0.5,0,2,1\n0,1,0,0\n0,0,0,0\n-1,4,0,1\n"
BARE = CSV.partition("\n")[2]


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("header.csv", CSV.encode()),
        ("bare.csv", BARE.encode("utf-8-sig")),
        ("no-suffix", CSV.encode()),
        ("title.csv", ("Survey, 2024: part 1\n\n" + CSV).encode()),
        ("padded.csv", ("Survey,,,\n,,,\n" + CSV + ",,,\n").replace("\n", "\r\n").encode()),
        (
            "german.csv",
            CSV.replace(",", ";").replace(".", ",").replace("a;", "ä;").encode("cp1252"),
        ),
        ("wide.tsv", CSV.replace(",", "\t").replace("\n", "\n\n").encode("utf-16")),
        ("empty column.csv", CSV.replace("\n", ",\n").encode()),
        ("heading alone.csv", CSV.replace("\n", ",\n").replace(",\n", ",notes\n", 1).encode()),
        ("index.csv", b",a,b,c,label\n0,0.5,0,2,1\n1,0,1,0,0\n2,0,0,0,0\n3,-1,4,0,1\n"),
        ("first.csv", b"label,a,b,c\nyes,0.5,0,2\nno,0,1,0\nno,0,0,0\nyes,-1,4,0\n"),
        ("middle.tsv", b"0.5\tyes\t0\t2\n0\tno\t1\t0\n0\tno\t0\t0\n-1\tyes\t4\t0\n"),
        ("unnamed.csv", b",a,b,c\nyes,0.5,0,2\nno,0,1,0\nno,0,0,0\nyes,-1,4,0\n"),
        (
            "words.csv.gz",
            gzip.compress(BARE.replace("1\n", "yes\n").replace("0\n", "no\n").encode()),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tables_as_people_save_them(options, name, contents):
    assert load_bytes(options, name, contents).signed().tolist() == SIGNED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1;1,234\n2;5,678\n", "'1,234' on line 1, where the comma may mark decimals or thousands"),
        ("1;1.234,5\n2;3,5\n", "decimals or thousands"),
        ("0,1,2\n5,6,7\n8,9,1\n", "may be a header or a sample"),
        (CSV.replace("0,1,0,0", "0,,0,0"), "nothing on line 3, column 2"),
        (CSV.replace("0,1,0,0", "0,n/a,0,0"), "'n/a' on line 3, column 2"),
        (CSV + "1,2\n", "2 values on line 6"),
        ("a,1,x\nb,2,y\n", "'a' on line 1, column 1, where a number"),
        ("a,b\nc,d\n", "no column of numbers"),
        ("\n", "empty"),
    ],
)
def test_a_doubtful_table_names_the_cause(options, text, message):
    with pytest.raises(DataError, match=message):
        load_bytes(options, "table.csv", text.encode())


@pytest.mark.parametrize("by_name", [False, True])
def test_only_coil_s_own_bytes_are_rescaled(options, by_name):
    values = np.array([[-1.5, 2.5], [0.5, 3.0]] if by_name else [[0.0, 200], [100, 3]])
    scipy.io.savemat(options.data / "COIL20.mat", {"X": values})
    found = data.load("coil20" if by_name else str(options.data / "COIL20.mat"), options)
    assert found.features.tolist() == values.tolist()


def test_sentences_in_another_encoding_are_refused_and_not_garbled(tmp_path):
    path, lines = tmp_path / "sentences.tsv", "a\tplain\nb\tcafé\n"
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(lines, encoding)
        assert sorted(load_text(path).sentences) == ["café", "plain"]
    path.write_text(lines, "cp1252")
    with pytest.raises(DataError, match="not UTF-8 on line 2"):
        load_text(path)
