"""Seeded random communities of hosts, and their fate by a computation that shares no code with r0fem."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

FUNCTIONS = {"exp": np.exp, "cos": np.cos, "sin": np.sin, "pi": np.pi}
KINDS = ("logistic", "supplied", "sigmoid", "ricker", "beverton", "staged", "vaccinated", "doomed", "allee")


@dataclass
class Community:
    """`terms` holds each compartment's d/dt as (sign, rate, source or None), and `sizes` its order of magnitude."""

    sizes: dict = field(default_factory=dict)
    rates: dict = field(default_factory=dict)
    terms: dict = field(default_factory=dict)
    diffusion: dict = field(default_factory=dict)

    def add(self, name, size, rate, *terms):
        self.sizes[name] = size
        self.rates[name] = rate
        self.terms[name] = list(terms)

    def equation(self, name):
        return " ".join(
            f"{sign} ({rate})" + (f"*{source}" if source else "") for sign, rate, source in self.terms[name]
        )

    def changes(self, **place):
        """d/dt as a function of t and the densities, which are in units of their sizes."""
        programs = [compile(self.equation(name), name, "eval") for name in self.sizes]

        def changes(t, scaled):
            values = {name: size * own for (name, size), own in zip(self.sizes.items(), scaled, strict=True)}
            values |= FUNCTIONS | place | {"t": t}
            return np.array(
                [eval(each, values) / size for each, size in zip(programs, self.sizes.values(), strict=True)]
            )

        return changes


def community(seed, habitat="1", kinds=KINDS, most_species=3, decades=(-5, 3)):
    """Births are multiplied by the `habitat`. Later species compete with, help or eat an earlier one."""
    random = np.random.default_rng(seed)
    found = Community()
    for number in range(random.integers(1, most_species + 1)):
        name = f"S{number}"
        K = 10 ** random.uniform(-6, 12)
        r = 10 ** random.uniform(*decades)
        relation = random.choice(["compete", "help", "eat", "none"]) if number else "none"
        other = f"S{random.integers(number)}" if number else None
        if relation == "eat":
            _add_predator(found, random, name, K, r, other)
            continue
        _add_species(found, random, random.choice(kinds), name, K, r, habitat)
        for first, second in ((name, other), (other, name)) if relation != "none" else ():
            share = f"{second}/{found.sizes[second]}"
            strength = found.rates[first] * random.uniform(0.1, 1.3)
            if relation == "compete":
                found.terms[first].append(("-", f"{strength}*{share}", first))
            else:
                found.terms[first].append(("+", f"{strength / 3}*{share}/(1 + {share})", first))
                found.terms[first].append(("-", f"{strength / 10 / found.sizes[first]}*{first}", first))
    return found


def _add_species(found, random, kind, S, K, r, habitat):
    b = random.uniform(1.5, 6)
    n = f"({S}/{K})"
    births = {
        "logistic": f"{b}",
        "sigmoid": f"{b}/(1 + exp({random.uniform(2, 30)}*({n} - 1)))",
        "ricker": f"{b}*exp(-{n})",
        "beverton": f"{b}/(1 + {n}**{random.integers(1, 5)})",
        "doomed": f"{1 / b}",
        "allee": f"{4 * b}*{n}/(1 + {n})",
    }
    crowding = f"{r}*(1 + {n})" if kind in ("logistic", "doomed", "allee") else f"{r}"
    if kind in births:
        found.add(S, K, r, ("+", f"{r}*{habitat}*{births[kind]}", S), ("-", crowding, S))
    elif kind == "supplied":
        found.add(S, K, r, ("+", f"{r * K}*{habitat}", None), ("-", f"{r}*(1 + {n}**2)", S))
    elif kind == "vaccinated":
        V = f"V{S}"
        uptake, waning = r * 10 ** random.uniform(-1, 2, 2)
        deaths = f"{r}*(1 + ({S} + {V})/{K})"
        newborn = [("+", f"{r * b}*{habitat}", source) for source in (S, V)]
        found.add(S, K, r, *newborn, ("-", f"{uptake} + {deaths}", S), ("+", waning, V))
        found.add(V, K, r, ("+", uptake, S), ("-", f"{waning} + {deaths}", V))
    else:
        L = f"L{S}"
        many = 10 ** random.uniform(0, 3)
        fast = r * 10 ** random.uniform(0, 2)
        found.add(S, K, r, ("+", r / many, L), ("-", r, S))
        found.add(L, K * many, fast, ("+", f"{fast * many * b}*{habitat}", S), ("-", f"{fast}*(1 + {L}/{K * many})", L))


def _add_predator(found, random, P, K, r, prey):
    food = f"{prey}/{found.sizes[prey]}"
    satiety = f"(1 + {random.uniform(0, 1.5)}*{food})"
    found.add(P, K, r, ("+", f"{r * random.uniform(1, 6)}*{food}/{satiety}", P), ("-", r, P))
    found.terms[prey].append(("-", f"{found.rates[prey] / K}*{P}/{satiety}", prey))


def fate(hosts, start):
    """Where a start comes to rest, in units of the sizes; or None. Logarithms let a species return from any low."""
    changes = hosts.changes()
    budget = iter(range(4000))

    def of_logarithms(t, logarithms):
        next(budget)
        scaled = np.exp(np.clip(logarithms, -200, 50))
        return changes(t, scaled) / scaled

    end = 1e5 / min(hosts.rates.values())
    try:
        path = solve_ivp(of_logarithms, (0, end), np.log(start), "LSODA", [end / 2, end], rtol=1e-9, atol=1e-9)
    except StopIteration:
        return None
    if not path.success:
        return None
    earlier, last = np.exp(path.y).T
    return last if np.abs(last - earlier).max() < 1e-7 else None


def jacobian(function, at):
    """By complex steps, which lose no digits."""
    return np.transpose([np.imag(function(at + 1e-30j * unit)) * 1e30 for unit in np.eye(len(at))])


def is_stable_state(hosts, scaled):
    changes = partial(hosts.changes(), 0)
    slopes = jacobian(changes, scaled)
    return np.linalg.eigvals(slopes).real.max() < 0 and np.abs(np.linalg.solve(slopes, changes(scaled))).max() < 1e-7


def fate_on_a_line(hosts, points=32):
    """The same on [0, 1] with closed ends, by collocation with cosines. It is shaped as (compartments, points)."""
    x = (np.arange(points) + 0.5) / points
    waves = np.pi * np.arange(points)
    cosines = np.cos(np.outer(x, waves))
    laplacian = cosines * -(waves**2) @ np.linalg.inv(cosines)
    diffusion = np.array(list(hosts.diffusion.values()))[:, None]
    reactions = hosts.changes(x=x)

    def changes(t, flat):
        scaled = flat.reshape(-1, points)
        return (reactions(t, scaled) + diffusion * scaled @ laplacian.T).ravel()

    end = 1e4 / min(hosts.rates.values())
    start = np.ones(points * len(diffusion))
    return solve_ivp(changes, (0, end), start, "LSODA", [end], rtol=1e-9, atol=1e-12).y.reshape(-1, points)


def fate_in_seasons(hosts, periods=300, points=32):
    """The same over a period of 1, at evenly spread times."""
    times = periods + np.arange(points) / points
    start = np.ones(len(hosts.sizes))
    return solve_ivp(hosts.changes(), (0, periods + 1), start, "LSODA", times, rtol=1e-9, atol=1e-12).y
