"""Maximum-entropy sampling against brute force."""

import csv
import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from kh_phase import InputError, grow, read, select
from kh_phase.maxdet.subsets import branching, interior, mixing
from kh_phase.maxdet.subsets.instance import Instance
from kh_phase.maxdet.subsets.linx import Linx
from kh_phase.maxdet.subsets.nlp import Nlp
from kh_phase.maxdet.subsets.terms import Complement

KINDS = ["full", "singular", "twins", "spread", "smooth", "near identity"]
SMOOTH = ["linx", "nlp", "nlp-complement", "nlp+linx", "nlp+nlp-complement"]
LIFTED = ["bqp", "bqp-complement", "bqp+bqp-complement", "nlp+bqp"]


def random_matrix(kind, order, rng):
    """And its rank."""
    factor = rng.standard_normal((order, order // 2 if kind == "singular" else order + 2))
    if kind == "twins":
        factor[1], factor[2] = -factor[0], 0
    if kind == "spread":
        factor *= 10 ** rng.uniform(-4, 4, (order, 1))
    if kind == "smooth":
        places = rng.random((order, 2))
        return np.exp(-np.sum((places[:, None] - places) ** 2, axis=2) / 0.3) + 1e-7 * np.eye(order), order
    if kind == "near identity":
        return np.eye(order) + 0.01 * factor @ factor.T / order, order
    return factor @ factor.T, {"singular": order // 2, "twins": order - 2}.get(kind, order)


def every_subset(matrix, size):
    subsets = np.array([*itertools.combinations(range(len(matrix)), size)])
    signs, logarithms = np.linalg.slogdet(matrix[subsets[:, :, None], subsets[:, None, :]])
    return subsets, np.where(signs > 0, logarithms, -np.inf)


def assert_is_brute_force(matrix, size, **options):
    result, best = select(matrix, size, **options), every_subset(matrix, size)[1].max()
    assert result.proven_optimal and result.gap == 0 and len(set(result.rows)) == size
    assert result.log_determinant == pytest.approx(best, abs=1e-6) == result.log_upper_bound
    assert np.linalg.slogdet(matrix[np.ix_(result.rows, result.rows)])[1] == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", [4, 11, 18])
def test_every_size_equals_brute_force(kind, order):
    matrix, rank = random_matrix(kind, order, np.random.default_rng(order))
    for size in range(1, order + 1):
        if size <= rank:
            assert_is_brute_force(matrix, size)
        else:
            assert select(matrix, size).log_upper_bound == -np.inf


@pytest.mark.parametrize("bound", SMOOTH)
@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_tree_alone_finds_the_optimum(monkeypatch, kind, bound):
    """Without swaps and rounding the first rows are poor, so a wrong cut would show."""
    monkeypatch.setattr(
        branching, "swapped_rows", lambda instance, rows: (rows, instance.values(rows[None])[0])
    )
    monkeypatch.setattr(branching.Tree, "_try", lambda *_: None)
    rng = np.random.default_rng(1)
    for size in (4, 5, 6):
        assert_is_brute_force(random_matrix(kind, 13, rng)[0], size, bound=bound)


@pytest.mark.parametrize("bound", SMOOTH + LIFTED)
def test_no_ceiling_cuts_off_any_subset_wherever_it_stops(monkeypatch, bound):
    rng = np.random.default_rng(2)
    for kind in KINDS * (1 if bound in LIFTED else 4):
        matrix, rank = random_matrix(kind, 8, rng)
        size = int(rng.integers(1, min(rank, 7) + 1))
        monkeypatch.setattr(interior, "_MOST_ITERATIONS", int(rng.choice([1, 2, 5, 40])))
        monkeypatch.setattr(mixing, "_ROOT_ROUNDS", int(rng.integers(1, 3)))
        seconds = float(rng.choice([1e-9, 9]))
        goal = interior.Goal(-np.inf, 1e-5, True, lambda seconds=seconds: seconds)
        instance = Instance(matrix, size, np.zeros(8))
        ceiling = mixing.relax(instance, mixing.parse_bound(bound, 8), rng.random(8), None, goal).ceiling
        subsets, values = every_subset(matrix, size)
        if_in, if_out = ceiling.bounds_if_forced()
        is_in = (subsets[:, :, None] == np.arange(8)).any(axis=1)
        assert (np.where(is_in, if_in, if_out).min(axis=1) >= values - 1e-7).all(), kind


@pytest.mark.parametrize("make", [Linx, Nlp, lambda *arguments: Complement(Nlp, *arguments)])
def test_derivatives_concavity_and_corners(make):
    rng = np.random.default_rng(3)
    matrix, x, step = random_matrix("full", 7, rng)[0], rng.uniform(0.1, 0.9, 7), 1e-5
    term = make(matrix, 3)
    scale = term.first_scale() + 0.3
    here, move = term.expand(x, scale), step * rng.standard_normal(7)
    ahead, behind = term.expand(x + move, scale), term.expand(x - move, scale)
    assert ahead.value - behind.value == pytest.approx(2 * here.gradient @ move, rel=1e-5)
    assert ahead.gradient - behind.gradient == pytest.approx(2 * here.hessian @ move, rel=1e-4, abs=1e-11)
    assert np.linalg.eigvalsh(here.hessian)[-1] < 1e-9
    above, below = (term.expand(x, scale + side * step).value for side in (1, -1))
    assert term.scale_derivatives(x, scale)[0] == pytest.approx((above - below) / (2 * step), abs=1e-4)
    corner = np.where(np.arange(7) < 3, 1 - 1e-12, 1e-12)
    assert term.expand(corner, scale).value == pytest.approx(np.linalg.slogdet(matrix[:3, :3])[1], abs=1e-6)


def root_bound(matrix, size, bound):
    return select(matrix, size, bound=bound, progress=lambda *_: True).log_root_bound


def test_the_root_is_cvxpys_maximum_at_the_best_scale():
    matrix, x = random_matrix("full", 7, np.random.default_rng(4))[0], cp.Variable(7, bounds=[0, 1])

    def at_scale(log_scale):
        inner = np.exp(log_scale) * matrix @ cp.diag(x) @ matrix + cp.diag(1 - x)
        return (
            cp.Problem(cp.Maximize(cp.log_det(inner)), [cp.sum(x) == 4]).solve(cp.CLARABEL) - 4 * log_scale
        ) / 2

    best = minimize_scalar(at_scale, bounds=(-9, 0), options={"xatol": 1e-2}).fun
    assert root_bound(matrix, 4, "linx") == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize("mixture", ["nlp+nlp-complement", "nlp-complement+linx", "bqp+bqp-complement"])
def test_a_mixture_is_no_worse_than_its_parts(mixture):
    matrix = random_matrix("full", 8, np.random.default_rng(5))[0]
    parts = [root_bound(matrix, 4, name) for name in mixture.split("+")]
    assert every_subset(matrix, 4)[1].max() < root_bound(matrix, 4, mixture) < min(parts) + 2e-3


def test_bqp_proves_too():
    assert_is_brute_force(random_matrix("full", 11, np.random.default_rng(6))[0], 5, bound="bqp")


@pytest.mark.parametrize("stop", [{"time_limit": 1e-9}, {"progress": lambda *_: True}])
def test_a_search_that_is_cut_short_has_a_valid_bound(stop):
    matrix = random_matrix("smooth", 18, np.random.default_rng(7))[0]
    result, best = select(matrix, 6, **stop), every_subset(matrix, 6)[1].max()
    assert not result.proven_optimal and result.log_determinant - 1e-9 <= best < result.log_upper_bound
    assert result.gap == result.log_upper_bound - result.log_determinant


@pytest.mark.parametrize(
    ("matrix", "size", "bound", "cause"),
    [
        ([[1, 2], [2, 1]], 1, "linx", "eigenvalue of -1"),
        ([[1, 0], [0, -1]], 1, "linx", "semidefinite"),
        ([[1, 0.5], [0, 1]], 1, "linx", "symmetric"),
        ([[1e10, 0, 0], [0, 1, 0.9], [0, 0.1, 1]], 1, "linx", "symmetric"),
        (np.eye(2), 3, "linx", "3 of 2"),
        (np.eye(2), 1.5, "linx", "whole number"),
        (np.eye(2), 1, "best", "unknown bound"),
        (np.eye(40), 1, "bqp", "too slow"),
    ],
)
def test_bad_input(matrix, size, bound, cause):
    with pytest.raises(InputError, match=cause):
        select(matrix, size, bound=bound)


@pytest.mark.parametrize(("order", "size"), [(63, 4), (63, 25), (124, 12)])
def test_published_results(measured, order, size):
    with (measured / "subsets" / "published.csv").open() as table:
        row = next(row for row in csv.DictReader(table) if (int(row["n"]), int(row["s"])) == (order, size))
    result = select(np.loadtxt(measured / "subsets" / f"covariance{order}.csv", delimiter=","), size)
    assert result.proven_optimal and result.log_determinant > float(row["best_known"]) - 1e-5
    assert result.log_root_bound == pytest.approx(float(row["linx"]), abs=1e-3)


def test_the_command_on_a_singular_matrix_with_negative_entries(cli, folder):
    (folder / "c.csv").write_text("4,-4,0\n-4,4,0\n0,0,0.5\n")
    result = json.loads(cli("select", "c.csv", "--size", 2, "--json").stdout)
    assert result["rows"] in ([0, 2], [1, 2]) and result["proven_optimal"]
    assert result["upper_bound"] == pytest.approx(2) == np.exp(result["log_determinant"])
    assert "rank" in cli("select", "c.csv", "--size", 3, status=3).stdout
    assert "replace an input" in cli("select", "c.csv", "--size", 2, "--out", "c.csv", status=2).stderr


def test_selected_rows_start_a_growth(cli, folder):
    words = ("select", "caffeine.ins", "--order", 20, "--size", 8, "--out", "rows.txt", "--json")
    result = json.loads(cli(*words).stdout)
    words = (
        "grow",
        "caffeine.ins",
        "--rows",
        "rows.txt",
        "--from",
        8,
        "--to",
        9,
        "--engine",
        "ascent",
        "--json",
    )
    assert json.loads(cli(*words).stdout)["rows"][:8] == result["hkl"]
    *_, step = growth = grow(read(folder / "caffeine.ins"), 11, 20, engine="ascent")
    assert result["log_determinant"] == pytest.approx(every_subset(growth.matrix(step), 8)[1].max())
