import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from marsadmm_torch._pca import covariance
from marsadmm_torch._pca.rows import Rows
from marsadmm_torch._pca.solve import _factor, gradient
from marsadmm_torch.decomposition import OrthogonalSparsePCA

DIGITS, LABELS = load_digits(return_X_y=True)


def fit(data, count=4, **options):
    options = options or {"sparsity": 0.8}
    return OrthogonalSparsePCA(count, random_state=0, **options).fit(data)


def assert_orthonormal(model):
    np.testing.assert_allclose(
        model.components_ @ model.components_.T, np.eye(model.n_components_), atol=1e-5
    )


@pytest.fixture(params=["formed", "sampled", "streamed"])
def path(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(covariance, "_WIDEST_FORMED", 0)
    if request.param == "sampled":
        for name, value in {"_BREAK_EVEN": 0, "_SAMPLED_ROWS": 512, "_FORMING_ROWS": 256}.items():
            monkeypatch.setattr(covariance, name, value)


@parametrize_with_checks([OrthogonalSparsePCA(2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_gradient_is_autograds(double):
    z, x, weights = torch.randn(30, 8), torch.randn(8, 3, requires_grad=True), torch.rand(3)
    (weights @ torch.linalg.qr(z @ x).R.diagonal().square()).backward()
    ours = gradient(z.T @ z @ x, _factor(x.T @ z.T @ z @ x), weights)
    torch.testing.assert_close(ours, x.grad, rtol=1e-3, atol=1e-2)


def test_without_zeros_it_is_pca(path):
    ours, theirs = fit(DIGITS, sparsity=0), PCA(4, svd_solver="full").fit(DIGITS)
    for name in ("components_", "explained_variance_", "explained_variance_ratio_", "mean_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-7)
    np.testing.assert_allclose(
        ours.inverse_transform(ours.transform(DIGITS)),
        theirs.inverse_transform(theirs.transform(DIGITS)),
        atol=1e-5,
    )


@pytest.mark.parametrize("options", [{"n_nonzero": 10}, {"sparsity": 0.9}, {"alpha": 0.05}])
def test_it_recovers_a_spiked_covariance(path, options):
    random, truth = np.random.default_rng(0), np.kron(np.eye(3, 10), np.full(10, 10**-0.5))
    data = random.standard_normal((2000, 3)) * [5, 4, 3] @ truth + random.standard_normal(
        (2000, 100)
    )
    assert ((fit(data, 3, **options).components_ != 0) == (truth != 0)).all()


def test_the_attributes(path):
    before = np.random.get_state()[1].copy(), torch.get_rng_state()
    model = OrthogonalSparsePCA(5, sparsity=0.8, random_state=0).fit(DIGITS)
    assert (before[0] == np.random.get_state()[1]).all() and torch.equal(
        before[1], torch.get_rng_state()
    )
    assert_orthonormal(model)
    assert (model.components_ == 0).sum() == 256
    assert (model.components_.max(1) == np.abs(model.components_).max(1)).all()
    adjusted = np.linalg.qr(model.transform(DIGITS), mode="r").diagonal() ** 2 / (len(DIGITS) - 1)
    np.testing.assert_allclose(model.explained_variance_, adjusted)
    assert (np.diff(adjusted) <= 0).all()
    assert model.score(DIGITS) == pytest.approx(adjusted.sum() / DIGITS.var(0, ddof=1).sum())
    assert (pickle.loads(pickle.dumps(model)).transform(DIGITS) == model.transform(DIGITS)).all()


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pl.DataFrame,
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        "memory map",
        lambda z: z.astype(np.uint8),
        lambda z: (z + 1e6).astype(np.float32),
        lambda z: (z * 1e-15).astype(np.float32),
        lambda z: z * 1e30,
    ],
)
def test_kinds_of_input(path, convert, tmp_path):
    np.save(tmp_path / "z.npy", DIGITS)
    data = np.load(tmp_path / "z.npy", "r") if convert == "memory map" else convert(DIGITS)
    model = fit(data)
    assert_orthonormal(model)
    assert model.score(data) == pytest.approx(model.explained_variance_ratio_.sum(), rel=1e-3)
    assert model.score(data) == pytest.approx(fit(DIGITS).score(DIGITS), rel=0.04)


@pytest.mark.parametrize(
    "data", [DIGITS[:10], DIGITS[:3], np.ones((20, 8)), np.outer(DIGITS[:, 5], np.arange(12))]
)
def test_degenerate_data(data):
    model = fit(data, 5, sparsity=0.5)
    assert_orthonormal(model)
    assert (
        model.components_ == 0
    ).mean() >= 0.5 and model.explained_variance_ratio_.sum() <= 1 + 1e-9


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_partial_fit_matches_fit_on_sorted_data(convert):
    model, whole = OrthogonalSparsePCA(4, sparsity=0.8, random_state=0), fit(DIGITS)
    for label in range(0, 10, 2):
        model.partial_fit(convert(DIGITS[label // 2 == LABELS // 2]))
    np.testing.assert_allclose(model.mean_, whole.mean_)
    assert model.score(DIGITS) == pytest.approx(model.explained_variance_ratio_.sum())
    assert model.score(DIGITS) > 0.97 * whole.score(DIGITS)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.where(DIGITS == 16, np.nan, DIGITS), {}, "contains NaN"),
        (pd.DataFrame({"a": [1.0, 2.0], "b": ["x", "y"]}), {}, "could not convert string"),
        (DIGITS[:1], {}, "1 sample"),
        (DIGITS, {"n_components": 65}, "n_features=64"),
        (DIGITS, {"n_nonzero": 65}, "n_features=64"),
        (DIGITS, {"sparsity": 0.999}, "at most 0.984"),
        (DIGITS, {"sparsity": 80}, "'sparsity' parameter"),
        (DIGITS, {"sparsity": 0.5, "alpha": 0.1}, "only one"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        OrthogonalSparsePCA(**options).fit(data)


def test_it_warns_and_shows_progress(capsys):
    with pytest.warns(ConvergenceWarning):
        fit(DIGITS, max_iter=5, verbose=True)
    assert "5 steps" in capsys.readouterr().err


def test_in_a_grid_search_with_frames():
    frame = pd.DataFrame(DIGITS).add_prefix("pixel")
    pipeline = make_pipeline(OrthogonalSparsePCA(random_state=0), RidgeClassifier()).set_output(
        transform="pandas"
    )
    search = GridSearchCV(pipeline, {"orthogonalsparsepca__n_components": [2, 8]}, cv=2).fit(
        frame, LABELS
    )
    assert list(search.best_estimator_[0].transform(frame))[-1] == "orthogonalsparsepca7"


@pytest.mark.parametrize("seed", range(2))
def test_blocks_in_a_wide_table_are_found(seed):
    random = np.random.default_rng(seed)
    data = random.standard_normal((100, 3000))
    data[:, :90] += (random.standard_normal((100, 3)) * [2.0, 1.5, 1.2]).repeat(30, 1)
    chosen = fit(data / data.std(0), 3, n_nonzero=15).components_.nonzero()[1].reshape(3, 15)
    assert sorted(np.unique(own // 30).tolist() for own in chosen) == [[0], [1], [2]]


@pytest.mark.parametrize(("count", "options"), [(30, {"n_nonzero": 6}), (40, {"sparsity": 0.85})])
def test_a_tight_count_is_met(count, options):
    model = fit(DIGITS, count, **options)
    assert_orthonormal(model)
    kept = (model.components_ != 0).sum(1)
    assert kept.max() <= 6 if "n_nonzero" in options else kept.sum() == 384


def test_the_columns_do_not_depend_on_seed_dtype_or_order():
    first = fit(DIGITS, 5, n_nonzero=8).components_ != 0
    model = OrthogonalSparsePCA(5, n_nonzero=8, random_state=7)
    assert ((model.fit(DIGITS[::-1].astype(np.float32)).components_ != 0) == first).all()


def test_it_has_not_converged_while_its_two_points_disagree(monkeypatch):
    monkeypatch.setattr("marsadmm_torch._pca.solve._GAP", 0.0)
    with pytest.warns(ConvergenceWarning):
        fit(DIGITS, n_nonzero=8, tol=1.0, max_iter=150)


KINDS = {
    "sparse frame": lambda z: pd.get_dummies(pd.DataFrame(z[:, :4] > 0).astype(str), sparse=True),
    "mixed frame": lambda z: pd.DataFrame(z[:, :9]).astype({0: "Float64", 1: int, 2: bool}),
    "arrow": lambda z: pa.table({str(i): column for i, column in enumerate(z.T)}),
    "reversed rows": lambda z: z[::-1],
    "reversed columns": lambda z: z[:, ::-1],
    "one row repeated": lambda z: np.broadcast_to(z[:, :1], (257, 2)) * [1, 2] + z[:, 1:3],
    "by columns": np.asfortranarray,
    "big-endian": lambda z: z[:, :9].astype(">f8"),
    "half": lambda z: z[:, :9].astype(np.float16),
    "lists": lambda z: z[:, :9].tolist(),
    "tensor": lambda z: torch.from_numpy(z[:, :9]),
}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_it_takes_what_pca_takes(kind):
    scales = np.maximum(30 * 0.5 ** np.arange(1024), 0.1)
    table = kind(np.random.default_rng(0).standard_normal((257, 1024)) * scales)
    # PCA's sparse solver takes no booleans.
    expected = PCA(1, random_state=0).fit_transform(
        table.astype(float) if hasattr(table, "sparse") else table
    )
    scores = fit(table, 1, sparsity=0).transform(table)
    if kind is KINDS["sparse frame"]:
        # One-hot columns tie for the largest entry, and PCA's sign is then a matter of rounding.
        expected *= np.sign(np.vdot(scores, expected))
    np.testing.assert_allclose(scores, expected, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("options", [{"sparsity": 0}, {"n_nonzero": 4}, {"alpha": 0.05}], ids=str)
def test_the_order_of_rows_does_not_flip_a_component_of_one_hot_columns(path, options, dtype):
    random = np.random.default_rng(0)
    answers = random.standard_normal((257, 4)) + random.standard_normal((257, 1)) > [0, 0.5, 1, 1.5]
    table = np.column_stack([answers, ~answers]).astype(dtype)
    for _ in range(8):
        (component,) = fit(random.permutation(table), 1, **options).components_
        assert component[np.abs(component[:4]).argmax()] > 0


def test_without_a_seed_it_follows_numpys(monkeypatch):
    monkeypatch.setattr(covariance, "_WIDEST_FORMED", 0)
    found = []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        found.append(OrthogonalSparsePCA(2, sparsity=0.5).fit(DIGITS).components_)
    assert (found[0] == found[1]).all() and (found[0] != found[2]).any()


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize("rows", [3, 150])
def test_a_wide_table_starts_from_its_exact_components(convert, rows):
    table = np.random.default_rng(0).standard_normal((rows, 3000)) + 5  # no gap in its spectrum
    data = Rows(convert(table), None, 2, torch.device("cpu"))
    data.mean, squares = data.moments()
    stream = covariance.Streamed(data, squares, np.random.default_rng(0))
    _, vectors = covariance.principal(stream, torch.randn(3000, 14, dtype=torch.float64))
    exact = PCA(2, svd_solver="full").fit(table).components_
    np.testing.assert_allclose(np.abs(exact @ vectors[:, :2].numpy()), np.eye(2), atol=1e-6)


def test_a_sample_of_rows_loses_no_variance(monkeypatch):
    random = np.random.default_rng(0)
    table = random.standard_normal((20_000, 200)) * np.arange(1, 201) ** -0.4
    table = table @ np.linalg.qr(random.standard_normal((200, 200))).Q
    exact = fit(table, sparsity=0.2).score(table)
    monkeypatch.setattr(covariance, "_BREAK_EVEN", 0)
    assert fit(table, sparsity=0.2).score(table) == pytest.approx(exact, rel=1e-3)


def test_a_few_zeros_cost_no_more_than_cutting_the_principal_components():
    random = np.random.default_rng(0)
    table = np.cumsum(random.standard_normal((500, 400)), 1)  # smooth, as pictures are
    cut = PCA(6).fit(table).components_
    cut[np.abs(cut) < np.quantile(np.abs(cut), 0.2)] = 0
    scores = (table - table.mean(0)) @ (cut / np.linalg.norm(cut, axis=1, keepdims=True)).T
    adjusted = np.square(np.linalg.qr(scores, mode="r").diagonal()).sum() / (len(table) - 1)
    assert fit(table, 6, sparsity=0.2).explained_variance_.sum() >= adjusted
