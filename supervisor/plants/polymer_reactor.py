"""A jacketed reactor that polymerises methyl methacrylate, run at unstable operating points.

The balances and constants are those of public implementations of the model of Daoutidis, Soroush and
Kravaris (1990). The limits, the multipliers d1 and d2, and the objective are ours. The first guess is
the grade with Mn = 15000 at 360 K.
"""

import casadi as ca

from supervisor import Model


def build() -> Model:
    m = Model("polymer-reactor", time_unit="h")
    d1 = m.disturbance("d1", 1.0, deviation=0.05)  # multiplies the rate of propagation
    d2 = m.disturbance("d2", 1.0, deviation=0.05)  # multiplies the rate of the initiator's decay
    FI = m.input("FI", 0.004267, min=0.0005, max=0.012, unit="m3/h")  # initiator
    Fcw = m.input("Fcw", 0.251451, min=0.05, max=0.6, unit="m3/h")  # cooling water
    F = m.input("F", 1.0, min=0.8, max=1.2, unit="m3/h")  # monomer
    Cm = m.state("Cm", 5.460012, min=0, max=7, unit="kmol/m3")
    CI = m.state("CI", 0.031654, min=1e-4, max=1, domain=(1e-9, None), unit="kmol/m3")
    T = m.state("T", 360.0, min=350, max=362, domain=(250, 600), unit="K")
    D0 = m.state("D0", 0.0067266, min=1e-4, max=1, domain=(1e-9, None), unit="kmol/m3")  # dead chains
    D1 = m.state("D1", 100.8997, min=50, max=110, unit="kg/m3")  # their mass
    Tj = m.state("Tj", 331.737, min=293.2, max=400, unit="K")

    V, Vj, UA = 0.1, 0.02, 720 * 2.0  # m3, m3, kJ/(h K)
    Cm_in, CI_in, T_in, T_water = 6.4678, 8.0, 350.0, 293.2
    rho_cp, rho_cp_water = 866 * 2.0, 1000 * 4.2  # kJ/(m3 K)
    heat, molar_mass, efficiency = 57800.0, 100.12, 0.58  # kJ/kmol, kg/kmol

    def arrhenius(factor: float, energy: float) -> ca.SX:
        return factor * ca.exp(-energy / (8.314 * T))

    kp, kI = d1 * arrhenius(1.77e9, 18283), d2 * arrhenius(3.792e18, 128770)
    kfm, ktc, ktd = arrhenius(1.0067e15, 74478), arrhenius(3.8223e10, 2944.2), arrhenius(3.1457e11, 2944.2)
    radicals = ca.sqrt(2 * efficiency * kI * CI / (ktc + ktd))
    consumed, cooling = (kp + kfm) * Cm * radicals, UA * (T - Tj)

    m.derivative(Cm, F * (Cm_in - Cm) / V - consumed)
    m.derivative(CI, (FI * CI_in - F * CI) / V - kI * CI)
    m.derivative(T, F * (T_in - T) / V + (heat * kp * Cm * radicals - cooling / V) / rho_cp)
    m.derivative(D0, (0.5 * ktc + ktd) * radicals**2 + kfm * Cm * radicals - F * D0 / V)
    m.derivative(D1, molar_mass * consumed - F * D1 / V)
    m.derivative(Tj, (Fcw * (T_water - Tj) + cooling / rho_cp_water) / Vj)
    m.output("Mn", D1 / D0, unit="kg/kmol")
    m.minimize(F * D1, unit="kg/h")  # the polymer made, all of which is off-spec during a grade change
    return m
