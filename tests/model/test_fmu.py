"""`Model.from_fmu` on FMUs that are compiled here, against the same equations written out."""

import pickle
import subprocess
import sys
import zipfile

import casadi as ca
import numpy as np
import pytest
from pytest import approx
from support import ENV, reactor, simulate, unit
from support.reactor import build_fmu, configure

from supervisor.errors import InputError
from supervisor.model.fmu.archive import DAE_MANIFEST
from supervisor.settings.load import load

POINT = [0.8, 0.6, 0.012, 365, 2.1, 0.011]


def derivatives(model, point=POINT):
    """The rates and the objective, their Jacobian, and the Hessian of one rate; each by relative changes."""
    shares = ca.SX.sym("shares", len(point))
    rates, _, _, objective = model.function(shares * np.array(point))
    rows = ca.vertcat(rates, objective)
    results = ca.Function("all", [shares], [rows, ca.jacobian(rows, shares), ca.hessian(rates[1], shares)[0]])(1)
    return [result.full() for result in results]


def imported(folder, keywords="", inputs='["F", "T"]'):
    return load(unit(folder, f'm = Model.from_fmu("reactor.fmu", {inputs}, {keywords})\n{reactor.PROFIT}')).model


@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize("version", [2, 3])
def test_values_and_derivatives_are_those_of_the_equations(tmp_path, version, analytic):
    build_fmu(tmp_path, version, analytic)
    fmu, written = (load(configure(tmp_path, way)).model for way in ("fmu", "equations"))
    for ours, theirs in zip(fmu.variables.values(), written.variables.values(), strict=True):
        keys = "name", "kind", "min", "max", "domain"
        assert [getattr(ours, key) for key in keys] == [getattr(theirs, key) for key in keys]
    assert (fmu.nominal, fmu.variables["ca"].unit) == (approx(written.nominal), "mol/L")
    slopes = 1e-14 if analytic and version == 3 else 1e-5  # else they are differences
    for ours, theirs, share in zip(derivatives(fmu), derivatives(written), (1e-14, slopes, 1e-3), strict=True):
        assert ours == approx(theirs, abs=share * np.abs(theirs).max())


def test_a_direction_of_zero_after_another_has_a_derivative_of_zero(tmp_path):
    model = load(configure(tmp_path, "fmu")).model
    point, direction = ca.SX.sym("point", 6), ca.SX.sym("direction", 6)
    slope = ca.Function("slope", [point, direction], [ca.jtimes(model.function(point)[0], point, direction)])
    assert slope(POINT, 1).full().all()
    assert not slope(POINT, 0).full().any()


def test_an_error_in_the_fmu_gives_nan_and_not_the_last_numbers(tmp_path):
    model = load(configure(tmp_path, "fmu")).model
    good, bad, again = (model.function(model.point({"T": T}))[0].full() for T in (360, -1, 360))
    assert np.isnan(bad).all()
    assert (good == again).all()


@pytest.mark.parametrize("version", [2, 3])
def test_deviations_locals_start_values_and_switches(tmp_path, version):
    switch = {
        2: '<ScalarVariable name="on" valueReference="0" causality="input" variability="discrete">'
        '<Boolean start="true"/></ScalarVariable>',
        3: '<Boolean name="on" valueReference="99" causality="input" start="true"/>',
    }[version]

    def edit(xml):
        xml = xml.replace('start="0.5"', 'nominal="0.3"').replace('variability="tunable"', 'variability="fixed"')
        return xml.replace("</ModelVariables>", f"{switch}</ModelVariables>")

    build_fmu(tmp_path, version, edit=edit)
    variables = imported(tmp_path, '{"feed": 0.2}, outputs=["k"], values={"k0": 0.03, "ca": 0.9}').variables
    assert (variables["feed"].deviation, variables["k"].value, variables["ca"].value) == approx((0.2, 0.03, 0.9))
    assert (variables["cb"].value, variables["cb"].scale) == (0.5, 0.3)
    assert not {"on", "k0"} & set(variables)


def test_wrong_derivatives_are_refused_unless_differences_are_asked_for(tmp_path):
    build_fmu(tmp_path, slope_error=0.1)
    with pytest.raises(InputError, match=r"line 4: the FMU's derivative of der\(ca\) by feed is .* differences=True"):
        imported(tmp_path)
    assert derivatives(imported(tmp_path, "differences=True"))[1][0, 4] == approx(0.012 * 2.1, rel=1e-5)


@pytest.mark.parametrize(
    ("fmu", "expected"),
    [
        ({"edit": lambda xml: xml.replace("<ModelExchange", "<CoSimulation")}, "is for co-simulation"),
        ({"binaries": "x86_64-windows"}, "binaries for x86_64-windows, and this machine needs"),
        ({"version": 2, "binaries": "win64"}, "binaries for win64, and this machine needs linux64"),
        ({"edit": lambda xml: xml.replace('fmiVersion="3.0"', 'fmiVersion="1.0"')}, "not a model of FMI 2 or 3"),
        ({"version": 2, "edit": lambda xml: xml.replace('Indicators="0"', 'Indicators="2"')}, "state events"),
        ({"edit": lambda xml: xml[:200]}, "is not an FMU"),
        ({"edit": lambda xml: xml.replace('Identifier="reactor"', 'Identifier="other"')}, "could not be loaded"),
        ({"edit": lambda xml: xml.replace("<Output v", '<Output dependencies="2" v')}, "product by F is 0"),
        ({"edit": lambda xml: xml.replace('name="T"', 'name="Tr"')}, "no input 'T'; did you mean 'Tr'"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_reason(tmp_path, fmu, expected):
    build_fmu(tmp_path, **fmu)
    with pytest.raises(InputError, match=expected):
        imported(tmp_path)


def test_algebraic_variables_that_would_stand_still_are_refused(tmp_path):
    with zipfile.ZipFile(build_fmu(tmp_path), "a") as archive:
        archive.writestr(
            DAE_MANIFEST, '<AlgebraicVariables><AlgebraicVariable valueReference="10"/></AlgebraicVariables>'
        )
    with pytest.raises(InputError, match="leaves algebraic equations"):
        imported(tmp_path)


def test_a_missing_or_foreign_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*reactor\.fmu: No such file"):
        imported(tmp_path)
    (tmp_path / "reactor.fmu").write_text("model Reactor end Reactor;")
    with pytest.raises(InputError, match="is not an FMU"):
        imported(tmp_path)


def test_the_digest_follows_the_binary_and_not_its_place(tmp_path):
    digests = []
    for name, slope_error in (("a", 0.0), ("b", 0.0), ("c", 1e-9)):
        (folder := tmp_path / name).mkdir()
        build_fmu(folder, slope_error=slope_error)
        digests.append(load(configure(folder, "fmu")).model_digest)
    assert digests[0] == digests[1] != digests[2]


def test_a_worker_needs_neither_the_file_nor_to_write_where_it_stands(tmp_path):
    setup = load(configure(tmp_path, "fmu"))
    (tmp_path / "reactor.fmu").unlink()
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).model_digest)"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(setup), capture_output=True, cwd="/proc", env=ENV
    )
    assert done.stdout.decode().strip() == setup.model_digest, done.stderr


def test_an_fmu_can_be_the_true_plant_alone(tmp_path):
    configure(tmp_path, "fmu")
    (tmp_path / "model.py").rename(tmp_path / "truth.py")
    config, faster = configure(tmp_path, "equations"), "emulator.values.k0=0.012"
    step = 'emulator.scenarios.start.changes=[{name = "feed", to = 2.5, at = 50}]'
    written, fmu = (
        simulate(config, "none", faster, step, f"emulator.model={name}") for name in ("model.py", "truth.py")
    )
    assert fmu.mean_objective == approx(written.mean_objective, rel=1e-7)
