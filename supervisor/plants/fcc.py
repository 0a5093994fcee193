"""A fluid catalytic cracker: hot catalyst cracks gas oil in a riser, and air burns its coke off in a regenerator.

The equations, prices and limits are published in Kookos (2005), after Lee and Groves, Balchen and
others, and Loeblein and Perkins. That paper omits some constants; each is marked below as recalled or
fitted. The accumulation terms, the domains and the flows' lower limits are ours.
"""

import casadi as ca

from supervisor import Model


def build() -> Model:
    m = Model("fcc", time_unit="min")
    Foil = m.disturbance("Foil", 2438.0, deviation=243.8, unit="kg/min")
    kc = m.disturbance("kc", 0.01897, deviation=0.001897, unit="s^-0.5")
    Fsc = m.input("Fsc", 8900.0, min=500, max=24000, unit="kg/min")
    Fa = m.input("Fa", 830.0, min=50, max=3600, unit="kg/min")
    Toil = m.input("Toil", 640.0, min=400, max=640, unit="K")
    # At Crc = 0.0125 the catalyst is dead, and beyond it the equations have roots with no meaning.
    Crc = m.state("Crc", 0.0037, domain=(1e-5, 0.0124), unit="kg/kg")
    Od = m.state("Od", 0.0019, domain=(1e-6, 0.21), unit="mol/mol")
    Trg = m.state("Trg", 990.0, min=895, domain=(800, 1100), unit="K")
    Pgl = m.parameter("Pgl", 0.14, unit="$/kg")
    Pgs = m.parameter("Pgs", 0.132, unit="$/kg")
    Pugo = m.parameter("Pugo", 0.088, unit="$/kg")
    Ph = m.parameter("Ph", 1.78e-5, unit="$/(kg K)")

    cpa, cpd, cpo, cps = 1.074, 1.9, 3.1335, 1.005  # air, steam, oil, catalyst; kJ/(kg K)
    Ecb, Ecf, Ef, R = 158_600, 41_790, 101_500, 8.314  # coke burning, coking, cracking; kJ/kmol
    k0, kcom, alpha = 962_000, 0.48896, 0.12  # cracking, burning, catalyst decay; 1/s
    h1, h2, dHf = 521_150, 245, 506  # heats of burning and of cracking
    W, Wa = 175_738, 20  # kg of catalyst and kmol of gas in the regenerator
    Oin, Ta, lam, fouling, n = 0.2136, 320, 0.035, 80, 2
    tau, N, Mc, sigma2, ct, Mair = 9.6, 0.4, 14, 0.006244, 5555, 28.8544  # recalled
    zr = 0.05545  # fitted to the published nominal profit, which is very sensitive to it

    oil, catalyst = (cpo + lam * cpd) * Foil, cps * Fsc  # heat capacity flows
    Tri0 = m.output("Tri0", (oil * Toil + catalyst * Trg) / (oil + catalyst), min=760, max=1000, unit="K")
    cooling = dHf * Foil / (oil + catalyst)  # at full conversion

    def conversion(temperature: ca.SX, height: float) -> ca.SX:
        exposure = (1 - fouling * Crc) * (1 - ca.exp(-alpha * tau * height * Fsc / Foil))
        cracking = k0 * ca.exp(-Ef / (R * temperature)) * exposure
        return cracking / (alpha + cracking)

    yf = m.output("yf", 1 - conversion(Tri0 - cooling * conversion(Tri0, zr), 1.0), unit="kg/kg")
    yg = m.output("yg", 10 * (yf**0.9 - yf), unit="kg/kg")
    Tri1 = m.output("Tri1", Tri0 - cooling * (1 - yf), min=760, max=1000, unit="K")
    Ccat = m.output("Ccat", kc * ca.sqrt(tau * Crc**-N * ca.exp(-Ecf / (R * Tri1))), unit="kg/kg")

    burn = m.output("burn", 60 * kcom * ca.exp((1 / 960 - 1 / Trg) * Ecb / R) * Od * Crc * W, unit="kg/min")
    sigma = m.output("sigma", 1.1 + sigma2 * (Trg - 873))
    dH = m.output("dH", -h1 - h2 * (Trg - 960) + 0.6 * (Trg - 960) ** 2, unit="kJ/kmol")
    m.output("Tcy", Trg + ct * Od, max=1000, unit="K")

    oxygen_per_coke = (n + 2 + (n + 4) * sigma) / (4 * Mc * (1 + sigma))
    m.derivative(Crc, (Fsc * Ccat - burn) / W)
    m.derivative(Od, (Fa / Mair * (Oin - Od) - oxygen_per_coke * burn) / Wa)
    m.derivative(Trg, (catalyst * (Tri1 - Trg) + cpa * Fa * (Ta - Trg) - dH * burn / Mc) / (W * cps))

    products = Pgl * yg * Foil + Pgs * ((1 - yf - yg) * Foil - Fsc * Ccat)
    m.maximize(1440 * (products - Pugo * (1 - yf) * Foil - Ph * Foil * (Toil - 400)), unit="$/day", per="day")
    return m
