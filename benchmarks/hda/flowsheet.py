"""IDAES's HDA tutorial as a model: its own script builds and initialises the flowsheet, and poses the optimisation.

IDAES's solvers are a separate download, so CasADi's IPOPT stands in for them while the script initialises.
"""

import runpy

import casadi as ca
import idaes.core.solvers  # noqa: F401 (it registers the solvers that are replaced below)
import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt import SolverResults

from supervisor import Model
from supervisor.model.pyomo.expressions import Translator

TUTORIAL = "idaes_examples.notebooks.docs.tut.core.hda_flowsheet"
INPUTS = {
    "heater": "fs.H101.outlet.temperature[0]",
    "first_flash": "fs.F101.vap_outlet.temperature[0]",
    "second_flash": "fs.F102.vap_outlet.temperature[0]",
    "pressure": "fs.F102.vap_outlet.pressure[0]",
}


class Posed(Exception):
    """The script has reached its optimisation, which is left to the supervisor."""


class SquareSolver:
    """As much of a Pyomo solver as IDAES's initialisation uses."""

    def __init__(self, **_):
        self.options, self.config = Bunch(), Bunch(writer_config=Bunch())

    def available(self, *_, **__):
        return True

    def solve(self, block, **_):
        if list(block.component_data_objects(pyo.Objective, active=True)):
            raise Posed(block)
        unknowns = {}

        def leaf(item, _):
            if not item.is_variable_type() or item.fixed:
                return ca.SX(pyo.value(item))
            return unknowns.setdefault(id(item), (item, ca.SX.sym("x")))[1]

        translate, constraints = Translator(leaf), block.component_data_objects(pyo.Constraint, active=True)
        residuals = ca.vertcat(*(translate(constraint.body) - constraint.ub for constraint in constraints))
        variables, symbols = zip(*unknowns.values(), strict=True)
        quiet = {"print_time": False, "show_eval_warnings": False}
        options = {"ipopt": {"nlp_scaling_method": "none", "max_iter": 1000, "print_level": 0, "sb": "yes"}}
        solver = ca.nlpsol("square", "ipopt", {"x": ca.vertcat(*symbols), "g": residuals}, quiet | options)
        solution = solver(
            x0=[variable.value or 0 for variable in variables],
            lbx=[-np.inf if variable.lb is None else variable.lb for variable in variables],
            ubx=[np.inf if variable.ub is None else variable.ub for variable in variables],
            lbg=0,
            ubg=0,
        )
        for variable, value in zip(variables, solution["x"].elements(), strict=True):
            variable.set_value(value, skip_validation=True)
        results, solved = SolverResults(), solver.stats()["success"]
        results.solver.status = pyo.SolverStatus.ok if solved else pyo.SolverStatus.warning
        results.solver.termination_condition = pyo.TerminationCondition["optimal" if solved else "other"]
        return results


def build() -> Model:
    for name in ("ipopt", "ipopt_v2"):
        pyo.SolverFactory.unregister(name)
        pyo.SolverFactory.register(name)(SquareSolver)
    try:
        runpy.run_module(TUTORIAL, run_name="__main__")
    except Posed as posed:
        m = Model.from_pyomo(posed.args[0], inputs=list(INPUTS), aliases=INPUTS | {"purity": "fs.purity"})
    m.minimize(m["fs.objective"], unit="$/year", per="year")
    return m
