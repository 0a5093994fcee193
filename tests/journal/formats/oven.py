"""The model of the journal `learnt-oven.sql`. What was learnt is kept only for the same model, so do not change it."""

from supervisor import Model


def build():
    m = Model("oven")
    feed = m.disturbance("feed", 10.0, deviation=2.0, unit="kg/s")
    gain = m.parameter("gain", 1.0)
    duty = m.input("duty", 40.0, min=0, max=200, unit="kW")
    T = m.state("T", 70.0, max=100, unit="degC")
    m.derivative(T, (20 + gain * 10 * duty / feed - T) / 120)
    m.maximize(0.5 * T - 0.1 * duty, unit="$/s")
    return m
