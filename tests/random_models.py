"""Seeded random compartment models, and other spellings of each that must give the same answers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from helpers import model_of
from scipy.integrate import solve_ivp

import tbjax as tb

GUARDS = {
    "maximum": lambda x: jnp.maximum(x, 0),
    "clip": lambda x: jnp.clip(x, 0),
    "relu": jax.nn.relu,
    "where": lambda x: jnp.where(x > 0, x, 0),
    "mask": lambda x: x * (x > 0),
    "abs": jnp.abs,
    "heaviside": lambda x: x * jnp.heaviside(x, 0.0),
    "stack": lambda x: jnp.stack([x, 0 * x]).max(0),
}
CHOICES = {
    "stages": (0, 0, 1, 1, 3),
    "recovery": ("susceptible", "waning", "reinfection", "relapse", "immune"),
    "vaccine": (None, None, "ongoing", "past"),
    "demography": ("closed", "inflow", "inflow", "replacement", "logistic"),
    "incidence": ("frequency", "mass action", "saturating"),
    "treatment": ("linear", "linear", "saturating", "capped", "switch"),
    "route": ("direct", "direct", "vectors", "breeding vectors", "reservoir"),
    "groups": (0, 0, 0, 2, 3),
}


@dataclasses.dataclass
class Recipe:
    """Sizes are shares of a population and rates are near 1, until `build` gives them units."""

    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        for feature, options in CHOICES.items():
            setattr(self, feature, options[random.integers(len(options))])
        if self.demography == "closed" and self.recovery in ("immune", "relapse", "reinfection"):
            self.recovery = "waning"  # or nothing would replenish the susceptible
        self.beta, self.gamma = np.exp(random.uniform(-1, 2)), random.uniform(0.6, 1.5)
        self.mu, self.onset, self.slow, self.level = random.uniform(
            [0.02, 0.3, 0.05, 0.01], [0.1, 3, 0.3, 0.1]
        )
        shape = (self.groups,) * bool(self.groups)
        self.heads = 10 ** random.uniform(-4, 0, shape)
        self.contact = random.dirichlet(np.ones(self.groups), self.groups) if self.groups else None
        self.latent = [f"E{k}" for k in range(self.stages)]
        shares = {"S": 0.9, **dict.fromkeys(self.latent, 0.0), "I": 10 ** random.uniform(-6, -2)}
        shares |= {"R": random.choice([0, 0.1])} if self.recovery != "susceptible" else {}
        shares |= {"V": 0.3} if self.vaccine else {}
        self.people = list(shares)
        self.others = {"direct": {}, "reservoir": {"B": random.choice([0, 1e-6])}}.get(
            self.route, {"Sv": random.choice([0.01, 1.0]), "Iv": 0.0}
        )
        self.sizes = {name: share * self.heads for name, share in shares.items()} | self.others
        self.infected = [
            *self.latent,
            "I",
            *["R"] * (self.recovery == "relapse"),
            *{"B", "Iv"} & self.others.keys(),
        ]
        self.units = dict(zip(("person", "other", "time"), 10 ** random.uniform([-3, -12, -3], [9, 12, 3])))

    def __repr__(self):
        return f"Recipe({self.seed}: {', '.join(f'{key}={getattr(self, key)}' for key in CHOICES)})"

    def routes(self, xp, beta, gamma, y, guard=lambda x: x):
        """(is an infection, source, target, rate), with `xp` as NumPy or jax.numpy."""
        N, I = sum(y[name] for name in self.people), guard(y["I"])
        share = I / {"frequency": N, "mass action": self.heads, "saturating": N + 5 * I}[self.incidence]
        force, mean, found = beta * (self.contact @ share if self.groups else share), xp.mean(share), []
        if self.route == "reservoir":
            force = beta * guard(y["B"]) / (1 + y["B"]) + 0.2 * force
            found += [(False, None, "B", 2 * mean), (False, "B", None, 2 * guard(y["B"]))]
        elif self.route != "direct":
            vectors, force = y["Sv"] + y["Iv"], beta * guard(y["Iv"]) * xp.ones_like(N)
            emerging = 0.5 if self.route == "vectors" else vectors * 2 / (1 + 3 * vectors)
            found += [(False, None, "Sv", emerging), (True, "Sv", "Iv", mean * y["Sv"])]
            found += [(False, name, None, 0.5 * guard(y[name])) for name in self.others]
        chain, level = [*self.latent, "I"], self.level * self.heads
        risks = (
            {"S": 1.0}
            | ({"V": 0.3} if self.vaccine else {})
            | ({"R": 0.5} if self.recovery == "reinfection" else {})
        )
        found += [(True, name, chain[0], risk * force * y[name]) for name, risk in risks.items()]
        found += [(False, a, b, self.onset * guard(y[a])) for a, b in zip(chain, chain[1:])]
        treated = {
            "linear": lambda: I,
            "saturating": lambda: I / (1 + I / level),
            "capped": lambda: xp.minimum(I, level),
            "switch": lambda: xp.where(level < I, 0.5 * I, I),
        }[self.treatment]()
        found += [(False, "I", "R" if "R" in y else "S", gamma * (0.3 * I + 0.7 * treated))]
        if self.recovery in ("waning", "relapse"):
            found += [(False, "R", "S" if self.recovery == "waning" else "I", self.slow * guard(y["R"]))]
        if self.vaccine == "ongoing":
            found += [(False, "S", "V", self.slow * y["S"]), (False, "V", "S", 0.1 * y["V"])]
        if self.demography != "closed":
            births = {"inflow": self.heads, "replacement": N, "logistic": N * 3 / (1 + N / self.heads)}
            found += [(False, None, "S", self.mu * births[self.demography])]
            found += [(False, name, None, self.mu * guard(y[name])) for name in self.people]
        return found

    def unit_of(self, name, units):
        return units["other" if name in self.others else "person"]

    def build(self, respelt=False):
        """With `respelt`, under other names, in another order, with guards and with a counter."""
        random = np.random.default_rng([self.seed, 1])
        order = random.permutation(list(self.sizes)).tolist() if respelt else list(self.sizes)
        names = {name: f"x{order.index(name)}" if respelt else name for name in self.sizes} | {None: None}
        guard = list(GUARDS.values())[random.integers(len(GUARDS))] if respelt else lambda x: x

        def flows(p, y):
            units = p.parameters
            shares = {name: y[names[name]] / self.unit_of(name, units) for name in self.sizes}
            listed = [
                (tb.Infection if infects else tb.Flow)(
                    "infection" if infects else "other",
                    names[a],
                    names[b],
                    rate * self.unit_of(a or b, units) / p.time,
                )
                for infects, a, b, rate in self.routes(jnp, p.beta, p.gamma, shares, guard)
            ]
            return listed + [tb.Flow("count", None, "Total", listed[-1].rate.sum() + 1 / p.time)] * respelt

        sizes = {names[name]: self.sizes[name] for name in order} | ({"Total": 7.0} if respelt else {})
        values = {"beta": self.beta, "gamma": self.gamma} | dict.fromkeys(self.units, 1.0)
        return Spelling(self, model_of(sizes, flows, tuple(names[n] for n in self.infected), **values), names)

    def by_scipy(self, ts, beta=None):
        shapes = {name: np.shape(size) for name, size in self.sizes.items()}
        ends = np.cumsum([np.size(size) for size in self.sizes.values()])[:-1]

        def change(_, flat):
            y = {name: part.reshape(shapes[name]) for name, part in zip(shapes, np.split(flat, ends))}
            net = {name: np.zeros(shape) for name, shape in shapes.items()} | {None: 0.0}
            for _, source, target, rate in self.routes(np, beta or self.beta, self.gamma, y):
                for end, sign in ((source, -1), (target, 1)):
                    net[end] = net[end] + sign * rate if end else 0.0
            return np.hstack([net[name] for name in shapes])

        start = np.hstack(list(self.sizes.values()))
        return solve_ivp(change, ts[[0, -1]], start, "DOP853", ts, rtol=1e-12, atol=1e-22).y.T


@dataclasses.dataclass
class Spelling:
    recipe: Recipe
    model: tb.Model
    names: dict

    def in_other_units(self):
        recipe = self.recipe
        sizes = {
            self.names[name]: size * recipe.unit_of(name, recipe.units) for name, size in recipe.sizes.items()
        }
        return Spelling(recipe, self.model.replace(**recipe.units).with_initial(sizes), self.names)

    def plain(self, state):
        """Sizes along a last axis, in the recipe's own order and units."""
        recipe, parts = self.recipe, []
        for name, size in recipe.sizes.items():
            part = np.asarray(state[self.names[name]]) / float(recipe.unit_of(name, self.model.parameters))
            parts.append(part if np.ndim(size) else part[..., None])
        return np.concatenate(parts, -1)

    def times(self, ts):
        return np.asarray(ts) * float(self.model.time)
