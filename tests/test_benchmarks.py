import json
from dataclasses import replace

import cvxpy
import geoopt
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
import transformers
from helpers import STIEFEL, assert_near, point, samples
from sklearn.datasets import load_digits

from benchmarks.__main__ import main
from benchmarks.data import Dataset
from benchmarks.experiments import ablation, endurance, precision
from benchmarks.harness import runner, verdicts
from benchmarks.harness.methods import GEOOPT, SMOOTHED, TUNED_RIVALS, UNTUNED
from benchmarks.harness.variance import measures
from benchmarks.problems import (
    EVERYTHING,
    classifier,
    networks,
    noisy_labels,
    public,
    quadratic,
    sparse_pca,
)
from benchmarks.rivals.manpg import ManPG
from benchmarks.rivals.proximal import ProxSGD, ProxSPB
from benchmarks.rivals.subproblem import tangent_prox
from marsadmm_torch import L1, MARSADMM, minimize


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
    # Too few steps for geoopt's warm-up to last beyond the first.
    ours = runner.run(problem, TUNED_RIVALS[0], {"step": 0.03}, 0, 20, 1)[1][0]
    theirs = runner.run(problem, GEOOPT[0], {"lr": 0.03, "momentum": 0}, 0, 20, 1)[1][0]
    assert_near(ours, theirs, 1e-9)


def optimality_error(problem, x, threshold):
    """The least |grad F + a subgradient - X S| over symmetric S, with small entries taken as 0."""
    leaf = x.detach().requires_grad_()
    gradient = torch.autograd.grad(problem.full_loss([leaf]), leaf)[0].cpu().numpy()
    X = x.detach().cpu().numpy()
    S, w = cvxpy.Variable((X.shape[1],) * 2, symmetric=True), cvxpy.Variable(X.shape)
    free = np.abs(X) > threshold
    constraints = [cvxpy.abs(w) <= 1, w[free] == np.sign(X[free])]
    error = cvxpy.norm(gradient + problem.mu * w - X @ S, "fro")
    assert not free.all()
    return cvxpy.Problem(cvxpy.Minimize(error), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize(
    ("method", "settings", "bound"),
    [
        (SMOOTHED[0], {"step": 0.2, "eta_nu": 0.1}, 1e-4),
        (SMOOTHED[1], {"step": 0.5, "smoothing": 0.02}, 0.05),
    ],
)
def test_the_smoothing_rivals_reach_a_stationary_point(double, method, settings, bound):
    problem = small_pca(200)
    x = runner.run(problem, method, settings, 0, 3000, 1)[1][0]
    assert optimality_error(problem, x, 2e-3) < bound


def test_manpg_descends_to_a_stationary_point(double):
    matrix = -samples(200, 10).T.cov()
    problem = quadratic("small", matrix, 3, 0.2)
    method = ManPG(matrix, problem.start(0)[0].detach(), 0.2, 2 * float(matrix.norm()))
    values = [method.value]
    while max(method.step()) > 1e-7 and len(values) < 5000:
        values.append(method.value)
    assert np.diff(values).max() < 1e-12 and optimality_error(problem, method.x, 1e-6) < 1e-5


def test_tuned_rivals_reach_the_same_optimum():
    problem, found = classifier(noisy_labels(500, 8, 0.1, torch.device("cpu")), 0.02), []
    for method in [*TUNED_RIVALS, *GEOOPT]:
        settings = runner.search(problem, method, 300)
        found.append(runner.run(problem, method, settings, 0, 300, 1)[0][-1]["objective"])
    assert max(found) < 1.005 * min(found)


def test_variance_measures_of_the_principal_components():
    z = samples(200, 6).double().numpy()
    values, vectors = np.linalg.eigh(z.T @ z)
    found = measures(z.T @ z, vectors[:, -2:])
    assert found["subspace"] == pytest.approx(values[-2:].sum() / values.sum())
    assert found["adjusted"] == pytest.approx(found["subspace"])
    repeated = measures(z.T @ z, vectors[:, [-1, -1]])
    assert repeated["adjusted"] == pytest.approx(values[-1] / values.sum())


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
        ("spca", "digits", 12),
        ("spca", "synthetic", 12),
        ("classifier", "synthetic", 14),
        ("noise", "synthetic", 4),
    ],
)
def test_comparisons(experiment, tmp_path, name, dataset, methods):
    budget = 40
    rows = experiment(name, "--dataset", dataset, "--budget", str(budget), "--seeds", "2")
    assert rows.method.nunique() == methods and set(rows.seed) == {0, 1}
    starts = rows[rows.step == 0].groupby(["problem", "seed"]).objective
    assert (starts.nunique() == 1).all()
    for (_, method, _), run in rows.groupby(["problem", "method", "seed"]):
        assert run.seconds.is_monotonic_increasing
        assert "SPB" in method or run.evaluations.iloc[-1] in (budget - 1, budget, budget + 1)
        assert "tuned" not in method or run.objective.iloc[-1] < run.objective.iloc[0]
    assert len(list(tmp_path.glob("*.png"))) == rows.problem.nunique()


def test_defaults(experiment, tmp_path):
    rows = experiment("defaults", "--dataset", "synthetic", "--budget", "40")
    assert rows.method.nunique() == 6 and "warm start" in (tmp_path / "defaults.md").read_text()


@pytest.mark.parametrize("name", ["cnn", "rnn", "autoencoder", "transformer", "gru"])
def test_the_networks_learn(name):
    digits = load_digits()
    images = Dataset("digits", torch.tensor(digits.data).float(), torch.tensor(digits.target))
    problem = getattr(networks, name)(
        torch.device("cpu") if name in ("transformer", "gru") else images
    )
    problem.fast_full_loss = lambda params: problem.loss(params, slice(200))
    first, last = runner.run(problem, UNTUNED[1], {}, 0, 40, 1)[0]
    assert last["objective"] < 0.9 * first["objective"]


def test_prune(experiment):
    rows = experiment("prune", "--dataset", "digits", "--budget", "40")
    wanted = rows.level.str.rstrip("%").astype(float) / 100
    assert rows.method.nunique() == 4 and (rows.zeros - wanted).abs().max() < 1e-3


@pytest.fixture
def encoder(tmp_path):
    """The flags for a tiny untrained BERT, and for sentences whose first word is their label."""
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefgh"]
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(words), num_hidden_layers=3, **sizes)
    transformers.BertModel(config).save_pretrained(tmp_path / "tiny")
    vocabulary = {word: index for index, word in enumerate(words)}
    transformers.BertTokenizer(vocab=vocabulary).save_pretrained(tmp_path / "tiny")
    lines = [[words[i] for i in row] for row in torch.randint(5, len(words), (100, 20))]
    (tmp_path / "text").write_text("".join(f"{own[0]}\t{' '.join(own)}\n" for own in lines))
    return "--model", str(tmp_path / "tiny"), "--text", str(tmp_path / "text"), "--budget", "6"


def test_pretrained(experiment, encoder, tmp_path):
    rows = experiment("pretrained", *encoder)
    assert rows.problem.nunique() == 2 and rows.method.nunique() == 6
    tuning = pd.read_csv(tmp_path / "pretrained-tuning.csv")
    assert tuning.job.nunique() == 2 and tuning[tuning.method == "ours"].event.nunique() == 8
    assert np.isfinite(rows.objective).all() and np.isfinite(tuning.loss).all()


def test_autocast_is_used_only_when_asked_for(encoder, tmp_path):
    for flags in ([], ["--bfloat16"]):
        common = ["--quick", "--match", "all weights, no event", "--out", str(tmp_path)]
        main(["pretrained", *encoder, *common, *flags])
    runs = pd.read_csv(tmp_path / "pretrained-tuning.csv").query("method == 'ours'")
    assert list(runs.job.str.contains("bfloat16")) == [False, True]
    assert 0 < abs(runs.loss.iloc[0] - runs.loss.iloc[1]) < 0.1


@pytest.mark.filterwarnings("ignore:the zeros come in")
def test_shrink(experiment, encoder, tmp_path):
    assert experiment("shrink", *encoder).method.nunique() == 3
    ours = pd.read_csv(tmp_path / "shrink-ours.csv")
    assert len(ours) == 4 and ours.change.max() < 1e-4 and (tmp_path / "shrink.png").exists()


@pytest.mark.filterwarnings("ignore:the zeros come in")
def test_prune_an_encoder(experiment, encoder):
    rows = experiment("prune", *encoder)
    assert {"ours", "Wanda", "layer-wise ADMM", "gradual, global"} <= set(rows.method)
    assert (rows.zeros - 0.8).abs().max() < 0.02


def test_sharded(tmp_path):
    main(["sharded", "--quick", "--out", str(tmp_path)])
    rows = [line.split("|") for line in (tmp_path / "sharded.md").read_text().splitlines()[2:4]]
    assert [int(row[2]) for row in rows] == [8, 64] and all(float(row[4]) < 5.3 for row in rows)


def test_pca(experiment):
    rows = experiment("pca", "--dataset", "cancer")
    ours, theirs = (
        rows[(rows.method == "ours") == own].set_index("rival") for own in (True, False)
    )
    assert (ours.zeros - theirs.zeros).abs().max() < 2e-3 and len(ours) == 4
    # The power method's components need not be orthogonal, and it can be ahead.
    assert (ours.adjusted > theirs.adjusted).drop("truncated power").all()
    assert ours.adjusted["truncated power"] > 0.9 * theirs.adjusted["truncated power"]


def test_readings_and_precision(experiment):
    assert experiment("readings", "--budget", "10").problem.nunique() == 6
    assert experiment("precision").method.nunique() == 2


@pytest.mark.parametrize("name", precision.METHODS)
def test_both_methods_of_precision_reach_its_goal(name):
    """In a number of rounds, since the experiment's own limit is on time."""
    matrix, x = torch.linspace(1, 4, 8).double().diag(), point(STIEFEL, 8, 2).double().detach()
    matrix[0, 1] = matrix[1, 0] = matrix[1, 2] = matrix[2, 1] = 0.5
    x = geoopt.ManifoldParameter(torch.linalg.qr(x).Q, STIEFEL)
    best = geoopt.ManifoldParameter(x.detach().clone(), STIEFEL)
    advance, end = precision.METHODS[name](matrix, x, 0.05)
    assert any(advance() <= precision.GOAL for _ in range(300))
    best.data.copy_(end())
    assert minimize(lambda: (best * (matrix @ best)).sum(), best, L1(0.05)).converged
    assert_near(end(), best, 1e-3)


def test_solve_noisy_and_ablation(experiment):
    solved = experiment("solve").groupby("method")
    ours = solved.get_group("ours")
    assert ours.converged.all() and ours.error.max() < 1e-6 and len(solved) == 3
    assert experiment("noisy", "--match", "simplices").query("lr == 0").miss.max() < 1e-9
    losses = experiment("ablation", "--match", "average", "--dataset", "synthetic").loss
    assert len(losses) == 2 and losses[0] > losses[1]


def test_public_sets_are_read_and_judged(tmp_path):
    """The relaxed cut of a pentagon is 5 (1 + cos(pi / 5)) / 2, and the program's least is 1.5."""
    (data := tmp_path / "data").mkdir()
    lines = ["5", "1", "5", "{1, 1, 1, 1, 1}"]
    for i, j in ((1, 2), (2, 3), (3, 4), (4, 5), (5, 1)):
        lines += [f"0 1 {i} {i} 0.5", f"0 1 {min(i, j)} {max(i, j)} -0.25", f"{i} 1 {i} {i} 1"]
    for name in ("mcp-right", "mcp-wrong"):
        (data / f"{name}.dat-s").write_text("\n".join(lines))
    listing = "| mcp-right | 5 | 5 | 4.522542e+00 |\n| mcp-wrong | 5 | 5 | 4.523542e+00 |"
    (tmp_path / "README.md").write_text(listing)
    rows = scipy.sparse.csc_matrix([[1.0, 1], [1, 0], [0, 1]])
    program = {"P": rows[1:], "q": [0, 0], "r": 0.25, "A": rows, "n": 2}
    scipy.io.savemat(data / "QP.mat", program | {"l": [2, 1.5, -1e20], "u": [1e20] * 3})
    folders = [f"--{name}={tmp_path}" for name in ("sdplib", "maros-meszaros", "s2mpj", "out")]
    main(["solve", "--quick", "--match", "mcp-|QP", *folders])
    runs = pd.read_csv(tmp_path / "solve-public.csv").set_index("problem")
    assert runs.solved.all() and not runs["false"].any()
    assert runs.value.to_list() == pytest.approx([1.5, -4.522542, -4.522542], rel=1e-5)
    # A cut of four edges is feasible and stationary, but is not the least.
    instance = dict(public.sdplib(tmp_path))["mcp-right"]()
    instance = replace(instance, start=torch.tensor([[1.0], [-1], [1], [-1], [1]]).double())
    x, result = instance.solved()
    assert result.value == pytest.approx(-4)
    assert not verdicts._by_the_record(instance, x, result).is_stationary


def test_endurance_tunes_its_rivals_once_and_leads_with_the_worst_ratio(tmp_path, monkeypatch):
    def table(folder):
        arguments = ["--data", str(tmp_path), "--out", str(tmp_path / folder), "--budget", "40"]
        main(["endurance", "--quick", "--match", "diabetes|survey|pose|w8a", *arguments])
        lines = (tmp_path / folder / "endurance.md").read_text().splitlines()
        cells = [[own.strip(" *") for own in line.split("|")[1:3]] for line in lines[2:-2]]
        return {name: float(ratio) for name, ratio in cells}

    first = table("first")
    ratios = list(first.values())[4:]
    assert len(ratios) == 3 and first["worst"] == max(ratios) > first["geometric mean"]
    assert first["worst, held out"] == first["least squares, heavy-tailed survey (held out)"]
    monkeypatch.setattr(endurance, "STORED", tmp_path / "first" / endurance.STORED.name)
    monkeypatch.setattr(endurance, "search", lambda *_, **__: pytest.fail("it tuned again"))
    assert table("second") == first


def test_every_task_of_endurance_has_its_rivals_stored():
    stored = {key.split(" | ")[0] for key in json.loads(endurance.STORED.read_text())}
    assert stored == set(endurance.TASKS)


@pytest.mark.parametrize("part", ablation.PARTS)
def test_each_part_of_the_ablation_can_be_switched_off(part, monkeypatch):
    for name, value in ablation.PARTS[part].items():
        monkeypatch.setattr(f"marsadmm_torch._rules.{name}", value)
    x = torch.nn.Parameter(torch.ones(5))
    optimizer = MARSADMM([x])
    for _ in range(60):
        x.grad = x.detach() + 0.1 * torch.randn(5)
        optimizer.step()
    assert x.norm() < 2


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
    rows = experiment("rate", "--dataset", "digits", "--budget", "200")
    assert rows.method.nunique() == 4
    for _, run in rows.groupby("method"):
        assert run.largest.iloc[-1] < run.largest.max()


def test_race(experiment, tmp_path):
    rows = experiment("race", "--dataset", "synthetic", "--budget", "16")
    best = pd.read_csv(tmp_path / "race-horizons.csv").query("budget == 16").objective.min()
    assert (rows.groupby("method").objective.last() <= 1.005 * best).all()


def test_step(experiment, tmp_path):
    rows = experiment("step")
    assert {"geoopt", "POGO", "sparse geoopt", "ours"} <= set(rows.optimizer)
    assert "uploads" in (tmp_path / "step-costs.md").read_text()


def test_scaling(experiment):
    rows = experiment("scaling")
    assert (rows["state / size"] <= 5).all() and (rows.zeros > 0).all()
    assert rows["finalize peak / size"].max() < 1.2 * rows["finalize peak / size"].min()
