"""pandapower's transformers, with two windings or three."""

from __future__ import annotations

import cmath
import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from streamid._core.arrays import Complexes
from streamid._core.errors import InputError
from streamid._io.importers.assembly import Notes
from streamid._io.importers.pandapower.net_tables import Net, Record
from streamid._io.importers.windings import NEUTRAL, Nameplate, three_phase_windings
from streamid._network.elements import GROUND, TapChanger, Transformer

# pandapower seldom says whether taps move under load. Those of service transformers do not.
_LOW_VOLTAGE_KV = 1.0


class Transformers:
    def __init__(self, net: Net, notes: Notes) -> None:
        self._net, self._notes = net, notes
        self._star_points: Counter[str] = Counter()

    def of(self, record: Record) -> Transformer:
        net, name = self._net, self._net.labels(record)["name"]
        sides = ("hv", "lv") if record.table == "trafo" else ("hv", "mv", "lv")
        rated_mva = record.positive("sn_mva" if record.table == "trafo" else "sn_hv_mva")
        rated_va = 1e6 / 3 * rated_mva * record.positive("parallel", 1)
        ratios = [_tap_ratio(record, "tap", side) * _tap_ratio(record, "tap2", side) for side in sides]
        leakage_pu, cores_pu = _equivalent_circuit(record, sides, ratios, rated_mva)
        windings = tuple(
            replace(
                winding,
                taps=(abs(ratio),) * 3,
                shift_deg=winding.shift_deg + math.degrees(cmath.phase(ratio)),
                magnetising_pu=complex(core_pu),
            )
            for winding, ratio, core_pu in zip(
                three_phase_windings(self._nameplates(record, sides), rated_va), ratios, cores_pu, strict=True
            )
        )
        if record.cells.get("tap_dependency_table") or record.cells.get("tap_dependent_impedance"):
            self._notes.add("read by their nominal step and impedance, not by their table of taps", name)
        if record.number("vk0_percent", 0) not in (0, record.number("vk_percent", 0)):
            self._notes.add("their zero-sequence leakage is taken as the positive", name)
        ports = net.open_ports(record, *(f"{side}_bus" for side in sides))
        return Transformer(
            windings=windings,
            rated_va=rated_va,
            leakage_pu=leakage_pu,
            tap_changer=_tap_changer(record, sides),
            opened=frozenset(
                (port, conductor) for port in ports for conductor in windings[port].port.conductors
            ),
            **net.labels(record),
        )

    def _nameplates(self, record: Record, sides: tuple[str, ...]) -> list[Nameplate]:
        columns = ["shift_degree"] if len(sides) == 2 else ["shift_mv_degree", "shift_lv_degree"]
        lags_deg = [0.0, *(record.number(column, 0) for column in columns)]
        letters = re.findall("[yz]n?|d", record.text("vector_group").lower())
        if len(letters) != len(sides):
            # An odd clock number takes a delta. With two windings that is the high side's, as in Dyn5.
            odd = [math.remainder(lag + 30, 60) == 0 for lag in lags_deg]
            letters = ["d" if each else "yn" for each in (odd[::-1] if len(sides) == 2 else odd)]
        elif "zn" in letters:
            # A grounded zigzag carries zero-sequence current as a wye does that faces a delta.
            letters = ["yn" if letter == "zn" else "d" for letter in letters]
        plates = []
        for side, letter, lag_deg in zip(sides, letters, lags_deg, strict=True):
            bus = self._net.bus_name(record, f"{side}_bus")
            neutral = {"yn": GROUND, "y": NEUTRAL + self._star_points[bus]}.get(letter)
            self._star_points[bus] += letter == "y"
            plates.append(Nameplate(bus, 1e3 * record.positive(f"vn_{side}_kv"), neutral, lag_deg))
        return plates


def _changer_type(record: Record, tap: str) -> str:
    if f"{tap}_changer_type" in record.cells:
        return record.text(f"{tap}_changer_type")
    return "Ideal" if record.cells.get(f"{tap}_phase_shifter") else "Ratio"  # before pandapower 3


def _tap_ratio(record: Record, tap: str, side: str) -> complex:
    """The factor on a winding's rated voltage."""
    kind = _changer_type(record, tap)
    if not kind or record.text(f"{tap}_side") != side or not record.has(f"{tap}_pos", f"{tap}_neutral"):
        return 1 + 0j
    steps = record.number(f"{tap}_pos") - record.number(f"{tap}_neutral")
    added = steps * record.number(f"{tap}_step_percent", 0) / 100
    angle = math.radians(record.number(f"{tap}_step_degree", 0))
    if kind == "Ideal":
        return cmath.rect(1, steps * angle or 2 * math.asin(added / 2))
    return 1 + cmath.rect(added, angle)


def _tap_changer(record: Record, sides: tuple[str, ...]) -> TapChanger | None:
    on_load = record.cells.get("oltc") or record.number("vn_lv_kv") > _LOW_VOLTAGE_KV
    ranged = record.has("tap_min", "tap_max", "tap_neutral") and record.text("tap_side") in sides
    step = record.number("tap_step_percent", 0) / 100
    if not (on_load and ranged and step) or _changer_type(record, "tap") == "Ideal":
        return None
    limits = (
        1 + step * (record.number(end) - record.number("tap_neutral")) for end in ("tap_min", "tap_max")
    )
    lowest, highest = sorted(limits)
    return TapChanger(sides.index(record.text("tap_side")), abs(step), lowest, highest)


def _short_circuit_pu(record: Record, side: str = "") -> complex:
    whole, resistive = (record.number(f"{column}{side}_percent") / 100 for column in ("vk", "vkr"))
    if abs(resistive) > abs(whole):
        raise InputError(f"{record.place}: vkr{side}_percent is larger than vk{side}_percent")
    return complex(resistive, math.copysign(math.sqrt(whole**2 - resistive**2), whole))


def _equivalent_circuit(
    record: Record, sides: tuple[str, ...], ratios: list[complex], rated_mva: float
) -> tuple[Complexes, Complexes]:
    """The leakage and each winding's shunt that equal pandapower's T: a star with the core in one arm."""
    if len(sides) == 2:
        arms = np.array([_short_circuit_pu(record), 0])
    else:
        mva = [record.positive(f"sn_{side}_mva") for side in sides]
        # vk_hv is between the first and the second winding, and so on round, each on the smaller rating.
        pairs = np.array(
            [
                _short_circuit_pu(record, f"_{sides[k]}") * rated_mva / min(mva[k], mva[k - 2])
                for k in range(3)
            ]
        )
        arms = pairs.sum() / 2 - np.roll(pairs, -1)
    loss_side = record.text("loss_side").lower()
    arm = sides.index(loss_side) if loss_side in sides else 0
    loss_pu = record.number("pfe_kw", 0) / 1e3 / rated_mva
    current_pu = (
        record.number("i0_percent", 0) / 100 * record.number(f"sn_{sides[arm]}_mva", rated_mva) / rated_mva
    )
    core_pu = complex(loss_pu, -math.sqrt(max(current_pu**2 - loss_pu**2, 0)))
    if record.cells.get("tap_at_star_point"):
        arms, core_pu = arms / np.abs(ratios) ** 2, core_pu * abs(ratios[arm]) ** 2
    if not core_pu or not arms.any():
        return np.diag(arms[1:]) + arms[0], core_pu * np.eye(len(sides), dtype=complex)[arm]
    shares = record.pair("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", 0.5)
    outer = complex(arms[arm].real * shares.real, arms[arm].imag * shares.imag)
    beyond = np.arange(len(sides)) != arm
    from_core = np.diag(np.where(beyond, arms, outer)) + (arms[arm] - outer) * np.outer(beyond, beyond)
    y_pu = np.linalg.inv(from_core + 1 / core_pu)
    shunts_pu = y_pu.sum(axis=1)
    return np.asarray(np.linalg.inv((y_pu - np.diag(shunts_pu))[1:, 1:]), complex), shunts_pu
