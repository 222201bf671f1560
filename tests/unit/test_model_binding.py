"""Terms bind themselves, and a model never changes."""

import copy
import json
import operator
import pickle
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
import skfem

import r0fem
from r0fem import Advection, Birth, Box, Diffusion, Loss, Model, ModelError, Table
from r0fem.model.terms import Term
from r0fem.model.terms.gains import Gain


def r0(*terms):
    return r0fem.solve(Model(["u"], terms=terms), engine="scipy").r0


class Death(Loss):
    pass


@dataclass(frozen=True)
class NotedDiffusion(Diffusion):
    notes: list = field(default_factory=list)

    def __post_init__(self):
        self.notes.append("made")


@dataclass(frozen=True)
class Cull(Term):
    rate: float


class Spawning(Gain):
    pass


def test_a_subclass_of_a_term_acts_as_that_term():
    assert r0(Death("u", 4), Birth("u", "u", 2)) == pytest.approx(0.5)
    with pytest.raises(ModelError, match="death 1, rate"):
        r0(Death("u", -4))


@pytest.mark.parametrize("term", [Cull(1), Spawning("u", "u"), Term(), Gain("u", "u"), Loss, "loss"], ids=repr)
def test_any_other_term_is_refused(term):
    with pytest.raises(ModelError, match="is no term"):
        r0(Loss("u", 1), Birth("u", "u", 2), term)


def test_a_break_may_miss_an_end_by_round_off():
    assert Model(["u"], domain=Box(x=(0, 0.3)), breaks={"x": ["3*0.1"]})._system.breaks == {"x": [0.3]}
    with pytest.raises(ModelError, match="outside"):
        Model(["u"], domain=Box(x=(0, 0.3)), breaks={"x": [0.3000001]})


def stated():
    """All that a caller might keep, and change later."""
    return {
        "ends": [0, 1],
        "tensor": [[1, 0], [0, 2]],
        "diagonal": [1, 2],
        "velocity": np.array([1.0, 2]),
        "over": ["x"],
        "delay": [1, 2],
        "breaks": {"x": [0.5]},
        "initial": {"S": 1},
        "parameters": {"b": 2, "c": np.array(3.0)},
        "knots": [0, 1],
        "values": np.array([1.0, 2]),
        "column": pd.Series([1.0, 2]),
    }


def made(given):
    return Model(
        ["u"],
        domain=Box(x=given["ends"], y=(0, 1)),
        terms=[
            Diffusion("u", given["tensor"]),
            NotedDiffusion("u", given["diagonal"]),
            Advection("u", given["velocity"]),
            Birth("u", "u", "b*c*f(x)*g(x)", kernel=1, over=given["over"], delay=given["delay"], delay_weight=1),
        ],
        background=["S"],
        tables={"f": Table(given["knots"], given["values"]), "g": Table(given["knots"], given["column"])},
        **{key: given[key] for key in ("breaks", "initial", "parameters")},
    )


def meaning(model):
    system = model._system
    values = [float(coefficient({"x": 0.3})) for coefficient in system.coefficients()]
    return [system.bounds, system.breaks, system.infected.flows[0].over, values]


def test_the_callers_objects_reach_neither_a_model_nor_its_copies():
    given = stated()
    model = made(given)
    for key in ("ends", "diagonal", "velocity", "delay", "knots", "values", "column"):
        given[key][1] = 7
    given["tensor"][1][1] = 7
    given["over"].append("y")
    given["breaks"]["x"].append(0.7)
    given["initial"]["S"] = 7
    given["parameters"]["b"] = 7
    given["parameters"]["c"][()] = 7
    read_again = replace(model, tables={name: replace(table) for name, table in model.tables.items()})
    for other in (model, model.with_parameters(), read_again):
        assert meaning(other) == meaning(made(stated()))


DICT_CHANGES = [
    lambda mapping: operator.setitem(mapping, "b", 5),
    lambda mapping: operator.delitem(mapping, next(iter(mapping))),
    lambda mapping: operator.ior(mapping, {"b": 5}),
    lambda mapping: mapping.update(b=5),
    lambda mapping: mapping.setdefault("new", 5),
    lambda mapping: mapping.pop(next(iter(mapping))),
    lambda mapping: mapping.popitem(),
    lambda mapping: mapping.clear(),
]
LIST_CHANGES = [
    lambda items: operator.setitem(items, 0, 5),
    lambda items: operator.delitem(items, 0),
    lambda items: operator.iadd(items, [5]),
    lambda items: operator.imul(items, 2),
    lambda items: items.append(5),
    lambda items: items.extend([5]),
    lambda items: items.insert(0, 5),
    lambda items: items.remove(items[0]),
    *map(operator.methodcaller, ["pop", "clear", "sort", "reverse"]),
]


@pytest.mark.parametrize("duplicate", [lambda model: model, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_change_through_the_model_points_to_with_parameters(duplicate):
    model = duplicate(made(stated()))
    tensor, noted, advection, birth = model.terms
    mappings = [model.parameters, model.tables, model.initial, model.breaks, model.domain.axes]
    lists = [model.breaks["x"], model.domain.axes["x"], model.tables["f"].inputs]
    lists += [tensor.coefficient, tensor.coefficient[0], noted.coefficient, birth.over, birth.delay]
    for containers, changes in ((mappings, DICT_CHANGES), (lists, LIST_CHANGES)):
        for container in containers:
            for change in changes:
                with pytest.raises(TypeError, match="with_parameters"):
                    change(container)
    for array in (advection.velocity, model.tables["f"].output, model.parameters["c"]):
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 7
    noted.notes.append("a subclass's own fields stay its own")


def test_values_by_region_cannot_change():
    mesh = skfem.MeshTri().with_subdomains({"land": lambda x: x[0] > -1})
    by_region = {"land": 1}
    model = Model(["u"], domain=mesh, parameters={"D": by_region})
    by_region["land"] = 5
    mesh.doflocs[:] *= 2
    with pytest.raises(TypeError, match="with_parameters"):
        model.parameters["D"]["land"] = 5
    system = model.with_parameters()._system
    assert system.constants == {"D.land": 1}
    assert system.bounds == ((0, 1), (0, 1))


def test_programs_that_only_read_see_dicts_and_lists():
    model = Model(["u"], domain=Box(x=[0, 1]), terms=[Advection("u", [1])], parameters={"b": 2})
    parameters = model.parameters
    assert isinstance(parameters, dict)
    assert parameters == {"b": 2}
    assert json.dumps([parameters, model.domain.axes]) == '[{"b": 2}, {"x": [0, 1]}]'
    assert repr(model.terms[0]) == "Advection(name=None, compartment='u', velocity=[1])"
    assert asdict(model.terms[0])["velocity"] == [1]
    for own in (dict(parameters), parameters.copy(), parameters | {}, copy.copy(parameters), copy.deepcopy(parameters)):
        own["b"] = 5
        assert replace(model, parameters=own)._system.constants == {"b": 5}
    assert parameters == {"b": 2}
