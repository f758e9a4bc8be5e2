"""The equations of docs/derivation.md, evaluated as they are written there, against the code."""

import itertools
import re
from functools import cache, partial

import numpy as np
import pytest
import torch
from support.dense import dense_generator, problem_of
from support.running import ROOT
from support.systems import ring
from support.windows import windowed_state

from lightning_oqs.networks.base import ForecastAxes, draw
from lightning_oqs.rates.changes import ImportanceSampler, remainder_sampler
from lightning_oqs.rates.local_estimator import SharedLocalEstimator
from lightning_oqs.rates.long_range import passing_pairs
from lightning_oqs.rates.long_range.pair_estimator import PairEstimator
from lightning_oqs.rates.short_range.token_estimator import TokenEstimator
from lightning_oqs.solvers.regression.time_rule import TimeRule

PAGE = (ROOT / "docs/derivation.md").read_text(encoding="utf-8")
SOURCE = ROOT / "lightning_oqs"
N = 5
OUTCOMES = range(4)
TWO_OUTCOMES = list(itertools.product(OUTCOMES, repeat=2))
ONE_HOT = np.eye(4)


def coupled(size=N, power=1):
    """Every pair is coupled, and no block is the same when its two spins are exchanged."""
    terms = [{"op": op, "strength": 1, "power": power} for op in ("XY", "NN")]
    return ring(size, hamiltonian=[*terms, {"op": "Y", "strength": 0.4}])


def changed(a, *changes):
    """The sample `a` after the changes i→c."""
    return tuple(dict(changes).get(k, outcome) for k, outcome in enumerate(a))


class Page:
    """The page's symbols, from the table of all probabilities. Spins count from 0."""

    def __init__(self, system, window=N - 1):
        self.problem, self.state = problem_of(system), windowed_state(N, window)
        self.samples = self.state.sample(50, torch.Generator().manual_seed(0))
        self.first = [tuple(a) for a in self.samples[:3].tolist()]
        self.table = self.state.table().double().numpy().reshape([4] * N)
        self.change = (dense_generator(self.problem).numpy() @ self.table.ravel()).reshape([4] * N)
        blocks = self.problem.generator.blocks_at(0.0, 1.0)
        self.L = {spins: block.reshape([4] * 2 * len(spins)) for spins, block in blocks.items()}
        self.bonds = [spins for spins in self.L if len(spins) == 2]
        self.B = {bond: self.L[bond].sum(1) for bond in self.bonds}  # (D5)
        self.p = cache(lambda prefix: self.table[prefix].sum())

    def loaded(self, kind):
        estimator = kind(self.problem.generator)
        estimator.load(0.0, 1.0)
        return estimator

    def q(self, k, a):
        return np.array([self.p((*a[:k], x)) for x in OUTCOMES]) / self.p(a[:k])

    def W(self, k, a, b):
        """(D9), for any neighbour b."""
        return self.p(b[:k]) / self.p(a[:k])

    def later(self, i, j, prefix):
        """The distribution of spin j, given only the prefix."""
        rest = np.moveaxis(self.table[prefix], j - len(prefix), 0)
        return rest.reshape(4, -1).sum(1) / self.p(prefix)

    def rate(self, k, a, flux):
        """(D8)"""
        return flux / self.q(k, a) - flux.sum()

    def ended(self, k, a):
        """(D10)"""
        return sum(
            block[(*(a[m] for m in spins), *new)] * self.W(k, a, b) * self.q(k, b)
            for spins, block in self.L.items()
            if spins[-1] < k
            for new in itertools.product(OUTCOMES, repeat=len(spins))
            for b in [changed(a, *zip(spins, new, strict=True))]
        )

    def ending(self, k, a):
        """(D11) and (D12)"""
        return self.L[k,] @ self.q(k, a) + sum(
            self.W(k, a, b) * self.L[i, j][a[i], :, c] @ self.q(k, b)
            for i, j in self.bonds
            if j == k
            for c in OUTCOMES
            for b in [changed(a, (i, c))]
        )

    def crossing(self, k, a, later, residual_at_i=None, residual_between=None):
        """(D13) and (D14) for the true `later`, or (D22) and (D21) for a prediction of it."""
        flux = np.zeros(4)
        for (i, j), c in itertools.product(self.bonds, OUTCOMES):
            B, b = self.B[i, j][:, c], changed(a, (i, c))
            if i == k:
                flux += self.q(k, a)[c] * B @ later(i, j, b[: k + 1])
                if residual_at_i:
                    flux += self.q(k, a)[a[k]] * B @ residual_at_i(i, j, a, b)
            elif i < k < j:
                each = np.array([later(i, j, (*b[:k], x)) for x in OUTCOMES])
                flux += self.W(k, a, b) * self.q(k, b) * (each @ B[a[i]])
                if residual_between:
                    flux[a[k]] += B[a[i]] @ residual_between(i, j, a, b)
        return flux

    def innovation(self, m, a):
        """(D16)"""
        return ONE_HOT[a[m]] - self.q(m, a)

    def regress(self, samples, is_long_range):
        """(D18)"""
        rows = [tuple(a) for a in samples.tolist()]
        q, e = (
            np.array([[function(m, a) for a in rows] for m in range(N)])
            for function in (self.q, self.innovation)
        )
        self.means, self.is_long_range, self.fits = q.mean(1), is_long_range, {}
        for i, j in self.bonds:
            spins = range(j) if is_long_range else range(i + 1, j)
            y = q[j] - [self.forecast(i, j, a[:j]) for a in rows]
            w = N if is_long_range else len(spins)
            sums = {m: (y - y.mean(0)).T @ e[m] for m in spins}
            slopes = {m: sums[m] / (self.means[m] * (len(rows) + 4 * w)) for m in spins}
            self.fits[i, j] = y.mean(0), slopes

    def forecast(self, i, j, prefix):
        """The network's part of (D17). It may depend on no outcome after spin i but through e."""
        if self.is_long_range:
            return np.zeros(4)
        start = torch.tensor([prefix[: i + 1] + (0,) * (N - i - 1)], dtype=torch.uint8)
        means = torch.tensor(self.means).float()
        f, G = self.state.network.forecasts(
            start, torch.tensor([j]), ForecastAxes(j - i - 1, 1, 1, 4, 4), means
        )
        spins = range(i + 1, len(prefix))
        terms = (G[0, m - i - 1, 0, ..., 0].numpy() @ self.innovation(m, prefix) for m in spins)
        return f.flatten().numpy() + sum(terms)

    def g(self, i, j, prefix):
        """(D17)"""
        offset, slopes = self.fits[i, j]
        terms = (slopes[m] @ self.innovation(m, prefix) for m in slopes if m < len(prefix))
        return self.forecast(i, j, prefix) + offset + sum(terms)

    def R(self, i, j, a, b):
        """(D19)"""
        return self.W(j, a, b) * (self.q(j, b) - self.g(i, j, b[:j]))

    def V(self, k, a, i, c):
        """(D24). For k = n it is U."""
        b = changed(a, (i, c))
        return self.W(k, a, b) * (self.q(k, b) / self.q(k, a) if k < N else 1)

    def K(self, a, i, c, j, z):
        """(D24)"""
        ratios = self.q(j, changed(a, (i, c))) / self.q(j, a)
        return self.L[i, j][a[i], a[j], c, z] * ratios[z] / ratios[a[j]]

    def chi(self, k, a, weight, *changes):
        """(D28), for the weight 1/π or 0 of this pair at token k."""
        first, second = (self.q(k, changed(a, change)) for change in changes)
        return 1 + weight * (self.q(k, changed(a, *changes)) * self.q(k, a) / (first * second) - 1)

    def quadratic_form(self, k, a, chosen):
        """(D25) plus (D29), over qₖ(x). For k = n it is (D26) plus (D30)."""
        total = sum(self.L[i,][a[i], c] * self.V(k, a, i, c) for i in range(k) for c in OUTCOMES)
        for (i, j), (c, z) in itertools.product(self.bonds, TWO_OUTCOMES):
            if j < k:
                chis = [self.chi(m, a, chosen.get((m, i, j), 0), (i, c), (j, z)) for m in range(N)]
                chi = np.prod([chis[m][a[m]] for m in range(j + 1, k)]) * (chis[k] if k < N else 1)
                total += self.V(k, a, i, c) * self.K(a, i, c, j, z) * self.V(k, a, j, z) * chi
        return total


def assert_close(found, expected):
    np.testing.assert_allclose(np.asarray(found), expected, rtol=2e-4, atol=2e-4)


def test_the_five_parts_of_the_flux_add_up_to_the_change_of_the_marginal():
    """(D2) and (D5) to (D15), with the true distribution of each later spin."""
    page = Page(coupled())
    for spins, block in page.L.items():
        assert_close(block.sum(tuple(range(len(spins)))), 0)
    local_rates = page.loaded(SharedLocalEstimator)(page.state, page.samples)
    for a, local_rate in zip(page.first, local_rates, strict=False):
        total = 0
        for k in range(N):
            flux = page.ended(k, a) + page.ending(k, a) + page.crossing(k, a, page.later)
            assert_close(flux, page.change[a[:k]].reshape(4, -1).sum(1) / page.p(a[:k]))
            total += page.rate(k, a, flux)[a[k]]
        assert_close([total, local_rate], page.change[a] / page.table[a])


@pytest.mark.parametrize("window", [1, N - 1])
def test_on_an_open_chain_the_rates_are_exact_for_every_sample(window):
    """(D7) and (D8)"""
    page = Page(ring(lattice={"shape": [N]}), window)
    found = page.loaded(TokenEstimator).of_tokens(page.state, page.samples)
    for (number, a), k in itertools.product(enumerate(page.first), range(N)):
        flux = page.change[a[:k]].reshape(4, -1).sum(1) / page.p(a[:k])
        assert_close(found[number, k], page.rate(k, a, flux))


@pytest.mark.parametrize(("unbiased", "w0"), [(True, np.inf), (True, 1.5), (False, np.inf)])
def test_the_token_estimator_uses_the_control_variate_of_the_page(unbiased, w0):
    """(D16) to (D22)"""
    page = Page(coupled())
    estimator = page.loaded(partial(TokenEstimator, credited=w0))
    found = estimator.of_tokens(page.state, page.samples, unbiased)
    page.regress(page.samples, is_long_range=False)

    def credited(i, j, a, b):
        return min(w0 / (j - i - 1), 1) * page.R(i, j, a, b)

    for (number, a), k in itertools.product(enumerate(page.first), range(N)):
        crossing = page.crossing(k, a, page.g, page.R, credited if unbiased else None)
        flux = page.ended(k, a) + page.ending(k, a) + crossing
        assert_close(found[number, k], page.rate(k, a, flux))


def test_the_mean_of_the_residual_is_the_error_of_the_prediction():
    """(D20)"""
    page, (i, c), k, j = Page(coupled()), (0, 2), 1, 4
    page.regress(page.samples, is_long_range=False)
    start = (1, 3)
    samples = [start + rest for rest in itertools.product(OUTCOMES, repeat=N - k - 1)]
    mean = sum(page.p(a) / page.p(start) * page.R(i, j, a, changed(a, (i, c))) for a in samples)
    other = changed(start, (i, c))
    assert_close(
        mean, page.W(k + 1, start, other) * (page.later(i, j, other) - page.g(i, j, other))
    )


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("window", [2, N - 1])
def test_the_pair_estimator_uses_the_product_and_the_cross_terms_of_the_page(
    window, unbiased, monkeypatch
):
    """(D23) to (D30), for one fixed choice of cross terms."""
    page, chosen, drawn = Page(coupled(), window), {(2, 0, 1): 4, (4, 0, 1): 3, (3, 1, 2): 2}, []
    weights = torch.zeros(N, N + len(page.bonds))
    weights[:, :N] = torch.ones(N, N).tril(-1)
    for (k, *pair), weight in chosen.items():
        weights[k, N + sorted(page.bonds).index(tuple(pair))] = weight
    monkeypatch.setattr(
        ImportanceSampler, "draw", lambda own: weights[:, : own.probabilities.shape[1]]
    )
    monkeypatch.setattr(passing_pairs, "draw", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    estimator = page.loaded(PairEstimator)
    estimator._floor = 0.0  # A random network need not respect the POVM's bound.
    found = estimator.of_tokens(page.state, page.samples, unbiased)
    local_rates = estimator(page.state, page.samples)
    assert len(drawn[0][0]) == (48 if unbiased else 4) * N
    page.regress(drawn[0][0], is_long_range=True)
    for number, a in enumerate(page.first):
        rates, residual = np.zeros((N, 4)), page.R if unbiased else None
        for k in range(N):
            flux = page.q(k, a) * page.quadratic_form(k, a, chosen) + page.ending(k, a)
            rates[k] = page.rate(k, a, flux + page.crossing(k, a, page.g, residual, residual))
        local_rate = page.quadratic_form(N, a, chosen)
        if not unbiased:
            rates += (local_rate - rates[range(N), a].sum()) / N
        assert_close(local_rates[number], local_rate)
        assert_close(found[number], rates)


def test_the_sweep_uses_the_estimates_of_the_page(monkeypatch):
    """(D46), (D47) and (D49), for one fixed choice of the weights."""
    page = Page(ring(lattice={"shape": [N]}))
    estimator, network = page.loaded(SharedLocalEstimator), page.state.network
    groups = [tuple(spin for spin in row if spin < N) for row in estimator.sweep.groups.tolist()]
    weight = {(k, i): [0, 1, 3, 2][k - i - 1] for k in range(N) for i in range(k)}
    remainders = [[min(weight.get((k, i), 0) for i in g) for g in groups] for k in range(N)]
    choice = 1.5 * torch.ones(N, N).tril(-1), torch.tensor(remainders).float()
    monkeypatch.setattr(estimator.sweep, "choices", lambda *_: itertools.repeat(choice))

    def estimate(k, a, b):
        spins = tuple(i for i in range(k) if a[i] != b[i])
        total, cross = page.q(k, a), page.q(k, b) - page.q(k, a)
        for i in spins:
            arguments = torch.tensor([a], dtype=torch.uint8), torch.tensor([k]), torch.tensor([i])
            linear = network.responses(*arguments)[0, (a[i] ^ b[i]) - 1, a[k] ^ np.arange(4), 0]
            full = page.q(k, changed(a, (i, b[i]))) - page.q(k, a)
            total = total + 1.5 * linear.numpy() + weight[k, i] * (full - linear.numpy())
            cross = cross - full
        return total + (remainders[k][groups.index(spins)] * cross if spins else 0)

    for a, found in zip(page.first, estimator(page.state, page.samples), strict=False):
        expected = sum(
            block[(*(a[m] for m in spins), *new)]
            * np.prod([estimate(k, a, b)[b[k]] / page.q(k, a)[a[k]] for k in range(N)])
            for spins, block in page.L.items()
            for new in itertools.product(OUTCOMES, repeat=len(spins))
            for b in [changed(a, *zip(spins, new, strict=True))]
        )
        assert_close(found, expected)


@pytest.mark.parametrize("is_nested", [True, False])
def test_remainders_are_chosen_with_the_probabilities_of_the_page(is_nested):
    """(D31) and (D48): π = min(1, λ · size) at the given mean cost, and each weight has mean 1."""
    sizes, costs = torch.tensor([[8.0, 2, 1, 0], [4, 4, 1, 1]]), torch.tensor([3.0, 3, 9, 9])
    sampler = remainder_sampler(sizes, costs, 7.2, torch.Generator().manual_seed(0), is_nested)
    np.testing.assert_allclose(sampler.probabilities, (0.2 * sizes).clamp(max=1), rtol=0.01)
    draws = torch.stack([sampler.draw() for _ in range(300)])
    np.testing.assert_allclose(draws.mean(0), sizes > 0, atol=0.05)
    assert bool(((draws[:, 0, 2] > 0) <= (draws[:, 0, 1] > 0)).all()) or not is_nested


@pytest.mark.parametrize("kappa", [0.5, 1.0, 2.0])
def test_the_time_rule_evaluates_the_parabola_of_the_page(kappa):
    """(D33) to (D36), against the parabola from its three conditions."""
    rule, earlier, slope = TimeRule(kappa, shift=0.12), 0.8, 0.3
    sigma = np.polynomial.Polynomial.fromroots([-kappa, 0, 1]).deriv().roots().max() + 0.12

    def Y(tau, tau_0):
        b, c = np.linalg.solve([[-kappa, kappa**2], [1, 2 * tau_0]], [earlier - 1, slope])
        return 1 + b * tau + c * tau**2

    assert rule.middle == pytest.approx(sigma)
    assert rule.predict(sigma, slope, earlier) == pytest.approx(Y(sigma, 0))
    assert rule.correct(slope, earlier) == pytest.approx(Y(1, sigma))


@pytest.mark.parametrize(
    ("kappa", "shift", "order"), [(1, 0, 3), (0.5, 0, 3), (1, 0.12, 2), (0, 0, 2)]
)
def test_the_time_rule_has_the_order_that_the_page_states(kappa, shift, order):
    def error_of_one_step(rate):
        rule, earlier = TimeRule(kappa, shift), np.exp(-kappa * rate)
        middle = rule.predict(rule.middle, rate, earlier)
        return abs(rule.correct(rate * middle, earlier) - np.exp(rate))

    found = np.log2(error_of_one_step(0.02j) / error_of_one_step(0.01j))
    assert found == pytest.approx(order + 1, abs=0.05)


@pytest.mark.parametrize("kappa", [0.0, 0.7])
def test_with_the_mean_generator_the_time_rule_integrates_a_fast_oscillation(kappa):
    """(D38), for dy/dτ = cos(40τ + 1)."""

    def integral(start, end):
        return (np.sin(40 * end + 1) - np.sin(40 * start + 1)) / 40

    def mean(at, slope_at):
        return sum(factor * integral(start, end) for start, end, factor in rule.spans(at, slope_at))

    rule, earlier = TimeRule(kappa), 1 - integral(-kappa, 0)
    sigma = rule.middle
    assert rule.predict(sigma, mean(sigma, 0), earlier) == pytest.approx(1 + integral(0, sigma))
    assert rule.correct(mean(1, sigma), earlier) == pytest.approx(1 + integral(0, 1))


def test_without_clipping_the_gradient_is_that_of_the_cross_entropy():
    """(D40), for conditional targets."""
    network = windowed_state(N, 2).network.requires_grad_()
    samples, targets = (
        torch.randint(4, (30, N), dtype=torch.uint8),
        torch.randn(30, N, 4).softmax(2),
    )
    losses = (
        network.clipped_loss(samples, targets, torch.ones_like(targets)),
        -(targets * network.conditionals(samples).log()).sum(),
    )
    gradients = (torch.autograd.grad(loss, network.parameters()) for loss in losses)
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


def test_every_cited_equation_is_on_the_page():
    numbers = re.findall(r"(?m)^\(D(\d+)\)  ", "".join(re.findall(r"(?s)```text\n.*?```", PAGE)))
    assert numbers == [str(k + 1) for k in range(len(numbers))]
    files = [path for path in SOURCE.rglob("*") if path.suffix in (".py", ".c", ".h")]
    cited = {
        (path.name, number)
        for path in [*files, *(ROOT / "docs").glob("*.md")]
        for number in re.findall(r"\bD(\d+)\b", path.read_text(encoding="utf-8"))
    }
    assert ("token_estimator.py", "8") in cited
    assert {(name, number) for name, number in cited if number not in numbers} == set()


def test_the_code_that_the_page_points_to_exists():
    paragraphs = [text for text in PAGE.split("\n\n") if text.startswith("*Code:*")]
    assert paragraphs
    for paragraph in paragraphs:
        quoted = re.findall(r"`(.+?)`", paragraph)
        files = [SOURCE / name for name in quoted if name.endswith(".py")]
        words = {word for path in files for word in re.findall(r"\w+", path.read_text("utf-8"))}
        names = {part for name in quoted if not name.endswith(".py") for part in name.split(".")}
        assert names - words == set(), paragraph
