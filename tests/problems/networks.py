"""Two applications on public data: AC power flow, and the steady state of a reaction network."""

import json

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .data import data_file


def power_flow(buses):
    """The mismatch equations of an IEEE case, a flat start, and the stored solution."""
    case = json.loads(data_file("power", f"ieee{buses}.json").read_text())
    bus, gen, branch = (
        dict(zip(case[f"{name}_columns"], np.array(case[name]).T, strict=False))
        for name in ("bus", "gen", "branch")
    )
    row = {label: i for i, label in enumerate(bus["bus_i"])}
    source, target, at = (
        np.array([row[label] for label in labels])
        for labels in (branch["fbus"], branch["tbus"], gen["bus"])
    )
    series = branch["status"] / (branch["r"] + 1j * branch["x"])
    own = series + 0.5j * branch["b"] * branch["status"]
    tap = np.where(branch["ratio"] == 0, 1, branch["ratio"]) * np.exp(
        1j * np.radians(branch["angle"])
    )
    admittance = np.diag(bus["Gs"] + 1j * bus["Bs"]) / case["baseMVA"]
    np.add.at(admittance, (source, source), own / abs(tap) ** 2)
    np.add.at(admittance, (source, target), -series / tap.conj())
    np.add.at(admittance, (target, source), -series / tap)
    np.add.at(admittance, (target, target), own)
    injected = -(bus["Pd"] + 1j * bus["Qd"])
    np.add.at(injected, at, (gen["Pg"] + 1j * gen["Qg"]) * gen["status"])
    swinging, loads = np.flatnonzero(bus["type"] != 3), np.flatnonzero(bus["type"] == 1)
    set_points, slack = np.ones(buses), np.radians(bus["Va"][bus["type"] == 3][0])
    set_points[at] = gen["Vg"]

    def mismatch(x):
        angle = jnp.full(buses, slack).at[swinging].set(x["angle"])
        voltage = jnp.asarray(set_points).at[loads].set(x["magnitude"]) * jnp.exp(1j * angle)
        excess = voltage * jnp.conj(admittance @ voltage) - injected / case["baseMVA"]
        return excess.real[swinging], excess.imag[loads]

    flat = {"angle": np.full(len(swinging), slack), "magnitude": np.ones(len(loads))}
    angle, magnitude = np.radians(case["solved"]["Va_deg"]), np.array(case["solved"]["Vm"])
    return mismatch, flat, {"angle": angle[swinging], "magnitude": magnitude[loads]}


def e_coli(seed=0, spread=0.25):
    """Steady-state equations in log concentrations; a start; and the two things they must zero.

    The kinetics are reversible mass action. Exchange and biomass reactions don't conserve mass, so
    they are left out. The logs of the rate constants are uniform within ±spread.
    The moiety totals are those of unit concentrations.
    """
    model = json.loads(data_file("biochem", "e_coli_core.json").read_text())
    internal = [not name.startswith(("EX_", "BIOMASS")) for name in model["reactions"]]
    network = np.array(model["S"])[:, internal]
    consumed, produced = np.maximum(-network, 0), np.maximum(network, 0)
    forward, backward = np.random.default_rng(seed).uniform(-spread, spread, (2, network.shape[1]))
    moieties, changes = scipy.linalg.null_space(network.T).T, scipy.linalg.orth(network).T

    def rates(x):
        return network @ (jnp.exp(forward + consumed.T @ x) - jnp.exp(backward + produced.T @ x))

    def drift(x):
        return moieties @ (jnp.exp(x) - 1)

    def equations(x):
        return jnp.concatenate([changes @ rates(x), drift(x)])

    return equations, np.zeros(len(network)), (rates, drift)
