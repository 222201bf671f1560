"""Well-known models, typed as their nonlinear equations, against closed forms and small dense computations.

Each reference is linearised by hand and uses no code of r0fem. The parameters are made up.
"""

import numpy as np
import pytest
from helpers import UNIT, assert_meets
from numpy.polynomial import chebyshev
from scipy.integrate import quad
from scipy.optimize import brentq

from r0fem import Boundary, Box, Model

# Of a central difference in the logarithm of a parameter. Its error, about STEP², is far below what is asked.
STEP = 1e-4
LIFE = Box(a=(0, 80))


def assert_agrees(model, r0, *, vary, growth_rate=None):
    """r0(**values) is the reference, as a function of the parameters in `vary`, whose elasticities are checked too."""
    values = {name: model.parameters[name] for name in vary}
    result = assert_meets(model, r0(**values), 1e-7, elasticities=True, growth_rate=growth_rate is not None)
    for name, value in values.items():
        above, below = (r0(**values | {name: value * np.exp(step)}) for step in (STEP, -STEP))
        assert result.elasticities[name] == pytest.approx(np.log(above / below) / (2 * STEP), abs=1e-5), name
    if growth_rate is not None:
        assert result.growth_rate == pytest.approx(growth_rate, rel=1e-6)


def dominant(births, losses):
    return np.linalg.eigvals(np.linalg.solve(losses, births)).real.max()


def collocation(length, degree=48):
    """Chebyshev's points on [0, length], with the matrix that differentiates there and the weights that integrate."""
    points = chebyshev.chebpts2(degree + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(points, degree))
    slopes = chebyshev.chebval(points, chebyshev.chebder(to_series)).T
    weights = chebyshev.chebval(1, chebyshev.chebint(to_series, lbnd=-1))
    return (points + 1) * length / 2, slopes * 2 / length, weights * length / 2


def test_tuberculosis_with_treatment_that_may_fail():
    """Van den Driessche and Watmough, "Reproduction numbers and sub-threshold endemic equilibria for compartmental
    models of disease transmission". A failed treatment is no new infection."""
    equations = {
        "S": "1000*d - d*S - beta1*S*I/N",
        "E": "new(beta1*S*I/N + beta2*T*I/N) - (d + nu + r1)*E + p*r2*I",
        "I": "nu*E - (d + r2)*I",
        "T": "-d*T + r1*E + (1 - p)*r2*I - beta2*T*I/N",
    }
    parameters = {"N": "S + E + I + T", "d": 0.02, "beta1": 13, "beta2": 6, "nu": 0.5, "r1": 2, "r2": 1, "p": 0.4}

    def r0(d, p, beta2):
        return 13 * 0.5 / ((d + 0.5 + 2) * (d + 1) - 0.5 * p)

    growth_rate = np.linalg.eigvals([[-2.52, 13.4], [0.5, -1.02]]).max()
    model = Model(["E", "I"], equations=equations, parameters=parameters)
    assert_agrees(model, r0, vary=["d", "p", "beta2"], growth_rate=growth_rate)


def test_hiv_within_a_host_whose_cells_grow_logistically():
    """Perelson, Kirschner and De Boer, "Dynamics of HIV infection of CD4+ T cells". Infection uses up the virus."""
    equations = {
        "T": "s - 0.02*T + r*T*(1 - (T + latent + active)/most) - k1*V*T",
        "latent": "new(k1*V*T) - 0.02*latent - 0.003*latent",
        "active": "0.003*latent - 0.24*active",
        "V": "1400*0.24*active - k1*V*T - 2.4*V",
    }
    parameters = {"s": 10, "r": 0.03, "most": 1500, "k1": 2.4e-5}

    def r0(s, r, most, k1):
        cells = np.roots([-r / most, r - 0.02, s]).max()
        return 1400 * 0.003 / 0.023 * k1 * cells / (k1 * cells + 2.4)

    assert_agrees(Model(["latent", "active", "V"], equations=equations, parameters=parameters), r0, vary=parameters)


def test_a_strain_that_invades_another_by_superinfection():
    """The resident strain is not listed as infected, so its endemic state is the background."""
    equations = {
        "S": "mu - beta1*S*I1 - 2*S*I2 - mu*S",
        "I1": "beta1*S*I1 - (1 + mu)*I1 - nu*I1*I2",
        "I2": "new(2*S*I2 + nu*I1*I2) - (0.5 + mu)*I2",
    }
    parameters = {"mu": 0.02, "beta1": 3, "nu": 4}

    def r0(mu, beta1, nu):
        susceptible = (1 + mu) / beta1
        resident = mu * (1 - susceptible) / (1 + mu)
        return (2 * susceptible + nu * resident) / (0.5 + mu)

    assert_agrees(Model(["I2"], equations=equations, parameters=parameters), r0, vary=parameters)


def test_ross_and_macdonalds_malaria_with_two_delays():
    equations = {
        "people": "new(1.5*flies(t - tau1)*(1 - people(t - tau1))*exp(-r*tau1)) - r*people",
        "flies": "new(0.15*people(t - tau2)*(1 - flies(t - tau2))*exp(-mu*tau2)) - mu*flies",
    }
    parameters = {"r": 0.01, "mu": 0.1, "tau1": 15, "tau2": 9}

    def r0(r, mu, tau1, tau2):
        return np.sqrt(1.5 * 0.15 * np.exp(-r * tau1 - mu * tau2) / (r * mu))

    # Growth at the rate s discounts as a further loss s does.
    growth_rate = brentq(lambda s: r0(0.01 + s, 0.1 + s, 15, 9) - 1, 0, 1)
    model = Model(["people", "flies"], equations=equations, parameters=parameters)
    assert_agrees(model, r0, vary=parameters, growth_rate=growth_rate)


def test_kermack_and_mckendricks_age_of_infection():
    equations = {"S": "2 - mu*S - S*force", "i": "-diff(i, a) - (mu + gamma)*i"}
    parameters = {"force": "integral(0.01*a*exp(-a/2)*i, a)", "mu": 0.02, "gamma": 0.1}

    def r0(mu, gamma):
        return 2 / mu * quad(lambda a: 0.01 * a * np.exp(-(0.5 + mu + gamma) * a), 0, 30)[0]

    inflows = {"i": {"a_min": "new(S*force)"}}
    model = Model(["i"], domain=Box(a=(0, 30)), equations=equations, inflows=inflows, parameters=parameters)
    assert_agrees(model, r0, vary=["mu", "gamma"])


def test_vertical_transmission_among_hosts_whose_births_fall_with_their_total():
    """The hosts follow Gurtin and MacCamy, "Non-linear age-dependent population dynamics"."""
    equations = {
        "S": "-diff(S, a) - force*S - mu*S + 0.2*I",
        "I": "-diff(I, a) + new(force*S) - (mu + 0.2)*I",
    }
    inflows = {
        "S": {"a_min": "integral(fertility*(S + (1 - q)*I), a)"},
        "I": {"a_min": "new(q*integral(fertility*I, a))"},
    }
    parameters = {
        "force": "5e-4*integral(I, a)",
        "fertility": "f*a*exp(-a/10)*exp(-integral(S + I, a)/1000)",
        "f": 0.04,
        "mu": 0.02,
        "q": 0.4,
    }

    def r0(f, mu, q):
        a, slope, weights = collocation(80)
        survival, fertility = np.exp(-mu * a), f * a * np.exp(-a / 10)
        offspring = weights @ (fertility * survival)
        hosts = 1000 * np.log(offspring) * survival / (weights @ survival)
        births, losses = 5e-4 * np.outer(hosts, weights), slope + (mu + 0.2) * np.eye(a.size)
        births[0], losses[0] = q * weights * fertility / offspring, a == 0
        return dominant(births, losses)

    model = Model(["I"], domain=LIFE, equations=equations, inflows=inflows, parameters=parameters)
    assert_agrees(model, r0, vary=["f", "mu", "q"])


def test_a_closed_population_that_a_stream_piles_up():
    """The hosts keep their total, and settle into exp(q x/D)."""
    equations = {
        "S": "D*diff(S, x, x) - q*diff(S, x) - beta*S*I + gamma*I",
        "I": "0.1*diff(I, x, x) - q*diff(I, x) + new(beta*S*I) - gamma*I",
    }
    parameters = {"beta": "2 + cos(pi*x)", "gamma": "1 + x", "D": 0.5, "q": 0.4}

    def r0(D, q):
        x, slope, weights = collocation(1, 24)
        hosts = 2 * np.exp(q * x / D) / (weights @ np.exp(q * x / D))
        flux = q * np.eye(x.size) - 0.1 * slope
        births, losses = np.diag((2 + np.cos(np.pi * x)) * hosts), slope @ flux + np.diag(1 + x)
        births[[0, -1]], losses[[0, -1]] = 0, flux[[0, -1]]
        return dominant(births, losses)

    closed = [Boundary(on="all", kind="no-flux")]
    model = Model(["I"], domain=UNIT, equations=equations, terms=closed, parameters=parameters, initial={"S": 2})
    assert_agrees(model, r0, vary=["D", "q"])


def test_logistic_growth_in_a_windy_rectangle_with_a_deadly_edge():
    equations = {"u": "D*lap(u) - v*diff(u, x) + new(3*u*(1 - u)) - 0.2*u"}
    parameters = {"D": 0.2, "v": 0.3}

    def loss(D, v):
        return 0.2 + v**2 / (4 * D) + D * np.pi**2 * (1 / 4 + 1)

    deadly = [Boundary(on="all", kind="dirichlet")]
    model = Model(["u"], domain=Box(x=(0, 2), y=(0, 1)), equations=equations, terms=deadly, parameters=parameters)
    assert_agrees(model, lambda D, v: 3 / loss(D, v), vary=parameters, growth_rate=3 - loss(**parameters))


def test_hosts_that_jump_and_stay_in_their_habitat():
    equations = {
        "S": "d*integral(J*(S_src - S), x_src) + 1 + x - S - 2*S*I",
        "I": "d*integral(J*(I_src - I), x_src) + new(2*S*I) - I",
    }
    parameters = {"J": "normal(x, x_src, reach)", "d": 2, "reach": 0.2}

    def r0(d, reach):
        x, _, weights = collocation(1)
        jumps = d * np.exp(-((np.subtract.outer(x, x) / reach) ** 2) / 2) / (reach * np.sqrt(2 * np.pi)) * weights
        losses = np.diag(1 + jumps.sum(axis=1)) - jumps
        return dominant(np.diag(2 * np.linalg.solve(losses, 1 + x)), losses)

    assert_agrees(Model(["I"], domain=UNIT, equations=equations, parameters=parameters), r0, vary=["d", "reach"])


def test_seasonal_hosts_and_infection_read_at_different_times():
    equations = {"S": "1 + 0.9*cos(2*pi*t) - mu*S - S*I", "I": "new(5*S(t - 0.2)*I(t - tau)) - 2*I"}
    parameters = {"mu": 1, "tau": 0.45}

    def r0(mu, tau):
        t = np.arange(21) / 21
        rates = 2j * np.pi * np.fft.fftfreq(21, 1 / 21)

        def multiplier(symbol):
            return np.fft.ifft(symbol[:, None] * np.fft.fft(np.eye(21), axis=0), axis=0).real

        hosts = multiplier(np.exp(-0.2 * rates) / (rates + mu)) @ (1 + 0.9 * np.cos(2 * np.pi * t))
        return dominant(5 * hosts[:, None] * multiplier(np.exp(-tau * rates)), multiplier(rates + 2))

    assert_agrees(Model(["I"], period=1, equations=equations, parameters=parameters), r0, vary=parameters)


def test_patches_between_which_the_ill_travel_less():
    equations = {
        "S": "1 + p - d*S - beta*S*I + sum(arriving*S_src - leaving*S, p_src)",
        "E": "new(beta*S*I) - (0.5 + d)*E + sum(arriving*E_src - leaving*E, p_src)",
        "I": "0.5*E - (0.25 + d)*I + k*sum(arriving*I_src - leaving*I, p_src)",
    }
    parameters = {
        "arriving": "0.1*(1 + p)/(1 + abs(p - p_src))",
        "leaving": "0.1*(1 + p_src)/(1 + abs(p - p_src))",
        "beta": "0.009 - 0.003*p",
        "d": 0.02,
        "k": 0.4,
    }

    def r0(d, k):
        p, one = np.arange(3), np.eye(3)
        arriving = 0.1 * (1 + p[:, None]) / (1 + abs(np.subtract.outer(p, p)))
        travel = arriving - np.diag(arriving.sum(axis=0))
        hosts = np.linalg.solve(d * one - travel, 1 + p)
        stages = ((0.5 + d) * one - travel) @ ((0.25 + d) * one - k * travel) / 0.5
        return dominant(np.diag((0.009 - 0.003 * p) * hosts), stages)

    model = Model(["E", "I"], domain=Box(groups={"p": 3}), equations=equations, parameters=parameters)
    assert_agrees(model, r0, vary=["d", "k"])


def test_stages_of_infection_as_groups():
    equations = {
        "S": "mu - mu*S - force*S",
        "I": "new((j == 1)*force*S) + nu(j - 1)*I(j - 1) - (nu + mu)*I",
    }
    parameters = {"force": "sum(0.1*j^2*I, j)", "nu": "pace*j", "pace": 0.3, "mu": 0.02}

    def r0(pace, mu):
        j = np.arange(1, 5)
        passed = np.cumprod(pace * j / (pace * j + mu))
        return np.sum(0.1 * j**2 * passed / (pace * j))

    model = Model(["I"], domain=Box(groups={"j": [1, 2, 3, 4]}), equations=equations, parameters=parameters)
    assert_agrees(model, r0, vary=["pace", "mu"])


def test_two_sexes_that_mix_in_proportion_to_their_activity():
    equations = {"S": "mu*size - mu*S - force*S + 2*I", "I": "new(force*S) - (2 + mu)*I"}
    parameters = {
        "force": "partners*where(sex == 'f', beta*prevalence(sex = 'm'), 0.5*prevalence(sex = 'f'))",
        "prevalence": "sum(partners*I, activity)/sum(partners*(S + I), activity)",
        "partners": "where(sex == 'f', of_women, of_men)",
        "of_women": {"low": 1, "high": 10},
        "of_men": {"low": 2, "high": 8},
        "size": {"low": 0.9, "high": 0.1},
        "beta": 0.8,
        "mu": 0.05,
    }

    def r0(beta, mu):
        partners, size = np.array([[1, 10], [2, 8]]), np.array([0.9, 0.1])
        effective = partners**2 @ size / (partners @ size)
        return np.sqrt(0.5 * beta * effective.prod()) / (2 + mu)

    domain = Box(groups={"sex": ["f", "m"], "activity": ["low", "high"]})
    assert_agrees(Model(["I"], domain=domain, equations=equations, parameters=parameters), r0, vary=["beta", "mu"])
