"""Two-level dynamic real-time optimisation (D-RTO), after Kadam and others 2003.

The upper level (`problems`, `planner`) finds the economic optimum of a whole trajectory: the *plan*. Each cycle the
`trigger` updates it for the latest estimate, or asks for a new one; the result is the *reference*. The lower level
(`mpc`) tracks that. `strategy` puts a cycle together.

A campaign's *target* is the grade that it is to make. The *steady target* is the steady optimum in which a plan ends.

Kadam, Marquardt, Schlegel, Backx, Bosgra, Brouwer, Dünnebier, van Hessem, Tiagounov and de Wolf, "Towards integrated
dynamic real-time optimization and control of industrial processes", 2003.
"""

from supervisor.strategies.drto.strategy import Drto

__all__ = ["Drto"]
