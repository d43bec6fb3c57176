import cvxpy
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import STIEFEL, assert_near, samples

from benchmarks import runner
from benchmarks.__main__ import main
from benchmarks.data import Dataset
from benchmarks.methods import GEOOPT, TUNED_RIVALS
from benchmarks.problems import EVERYTHING, classifier, noisy_labels, sparse_pca
from benchmarks.rivals import ProxSGD, ProxSPB
from benchmarks.sklearn_pca import measures
from benchmarks.subproblem import tangent_prox


@pytest.mark.parametrize(("p", "gamma", "mu"), [(1, 0.5, 0.3), (4, 0.1, 1.0), (4, 2.0, 3.0)])
def test_the_subproblem_is_solved(double, p, gamma, mu):
    x, v = STIEFEL.random(15, p).data, torch.randn(15, p)
    zeta, multiplier = tangent_prox(x, v, gamma, mu, torch.zeros(p, p), tolerance=1e-10)
    assert_near(x.T @ zeta, -zeta.T @ x, 1e-9)
    subgradient, point = (2 * x @ multiplier - v - zeta / gamma) / mu, x + zeta
    assert subgradient.abs().max() <= 1 + 1e-9 and (point == 0).any()
    assert_near(subgradient[point != 0], point[point != 0].sign(), 1e-9)

    X, V, Z = x.cpu().numpy(), v.cpu().numpy(), cvxpy.Variable((15, p))
    cost = cvxpy.sum_squares(Z + gamma * V) / (2 * gamma) + mu * cvxpy.sum(cvxpy.abs(X + Z))
    cvxpy.Problem(cvxpy.Minimize(cost), [X.T @ Z + Z.T @ X == 0]).solve(solver="CLARABEL")
    assert_near(zeta, torch.tensor(Z.value), 1e-4)


def small_pca(batch_size):
    return sparse_pca(Dataset("small", samples(200, 10), None), 3, 0.2, batch_size)


def test_without_noise_spiderboost_is_the_proximal_gradient_method(double):
    problem = small_pca(200)
    rivals = [kind(problem, problem.start(0), lambda k: 0.02) for kind in (ProxSGD, ProxSPB)]
    for rival in rivals:
        for _ in range(60):
            rival.step(EVERYTHING)
    assert_near(rivals[0].x, rivals[1].x, 1e-9)


def test_r_subgrad_is_riemannian_sgd_on_the_penalised_loss(double):
    problem = small_pca(10)
    ours = runner.run(problem, TUNED_RIVALS[0], {"step": 0.03}, 0, 50, 1)[1][0]
    theirs = runner.run(problem, GEOOPT[0], {"lr": 0.03, "momentum": 0}, 0, 50, 1)[1][0]
    assert_near(ours, theirs, 1e-9)


def test_tuned_rivals_reach_the_same_optimum():
    problem, found = classifier(noisy_labels(500, 8, 0.1, torch.device("cpu")), 0.02), []
    for method in [*TUNED_RIVALS, *GEOOPT]:
        settings = runner.search(problem, method, 300)
        found.append(runner.run(problem, method, settings, 0, 300, 1)[0][-1]["objective"])
    assert max(found) < 1.005 * min(found)


def test_variance_measures_of_the_principal_components():
    z = samples(200, 6).double().numpy()
    values, vectors = np.linalg.eigh(z.T @ z)
    found = measures(z, vectors[:, -2:])
    assert found["subspace variance"] == pytest.approx(values[-2:].sum() / values.sum())
    assert found["adjusted variance"] == pytest.approx(found["subspace variance"])
    repeated = measures(z, vectors[:, [-1, -1]])
    assert repeated["adjusted variance"] == pytest.approx(values[-1] / values.sum())


@pytest.fixture
def experiment(tmp_path):
    def run(name, *arguments):
        main([name, "--quick", "--data", str(tmp_path), "--out", str(tmp_path), *arguments])
        torch.set_num_threads(1)
        assert (tmp_path / f"{name}.md").read_text().startswith("|")
        return pd.read_csv(tmp_path / f"{name}.csv")

    return run


@pytest.mark.parametrize(
    ("name", "dataset", "methods"),
    [
        ("spca", "digits", 10),
        ("spca", "synthetic", 10),
        ("classifier", "synthetic", 12),
        ("noise", "synthetic", 4),
        ("defaults", "synthetic", 8),
    ],
)
def test_comparisons(experiment, tmp_path, name, dataset, methods):
    budget = 160 if (name, dataset) == ("spca", "synthetic") else 40  # to reach its trivial optimum
    rows = experiment(name, "--dataset", dataset, "--budget", str(budget), "--seeds", "2")
    assert rows.method.nunique() == methods and set(rows.seed) == {0, 1}
    starts = rows[rows.step == 0].groupby(["problem", "seed"]).objective
    assert (starts.nunique() == 1).all()
    for (_, method, _), run in rows.groupby(["problem", "method", "seed"]):
        assert run.seconds.is_monotonic_increasing
        assert "SPB" in method or run.evaluations.iloc[-1] in (budget - 1, budget)
        assert "tuned" not in method or run.objective.iloc[-1] < run.objective.iloc[0]
    assert len(list(tmp_path.glob("*.png"))) == rows.problem.nunique()
    if name == "spca":
        assert ("trivial" in (tmp_path / "spca.md").read_text()) == (dataset == "synthetic")
    if dataset == "digits":
        ours, theirs = pd.read_csv(tmp_path / "spca-sklearn.csv").groupby("method").zeros.first()
        assert ours == pytest.approx(theirs, abs=0.05)


def test_an_interrupted_sweep_keeps_its_runs_and_resumes(experiment, tmp_path, monkeypatch):
    real, started = runner.Sweep._rows, []

    def interrupted(*arguments):
        started.append(None)
        if len(started) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(runner.Sweep, "_rows", interrupted)
    with pytest.raises(SystemExit, match="interrupted"):
        experiment("noise", "--budget", "10")
    kept = pd.read_csv(tmp_path / "noise.csv")
    whole = experiment("noise", "--budget", "10")
    assert kept.method.nunique() == 3 and whole.problem.nunique() == 4
    pd.testing.assert_frame_equal(whole[: len(kept)], kept)
    assert not whole.duplicated(["problem", "method", "step"]).any()


def test_rate(experiment):
    rows = experiment("rate", "--dataset", "digits", "--budget", "400")
    assert set(rows.batch_size) == {1, 10, 100}
    for _, run in rows.groupby("batch_size"):
        assert run.feasibility.iloc[-1] < run.feasibility.iloc[0] / 2


def test_race(experiment, tmp_path):
    rows = experiment("race", "--dataset", "synthetic", "--budget", "16")
    best = pd.read_csv(tmp_path / "race-horizons.csv").query("budget == 16").objective.min()
    assert (rows.groupby("method").objective.last() <= 1.005 * best).all()


def test_step(experiment):
    rows = experiment("step").set_index(["optimizer", "case", "threads"])
    assert (rows.reads["ours"] == 1).all() and (rows.reads["geoopt"] == 0).all()
    assert (rows.peak_bytes["ours"] > rows.peak_bytes["SGD"]).all()
    assert (rows.speedup["geoopt"] == 1).all()


def test_scaling(experiment):
    rows = experiment("scaling")
    assert (rows["state / size"] <= 4).all() and (rows.zeros > 0).all()
    assert rows["finalize peak / size"].max() < 1.2 * rows["finalize peak / size"].min()
