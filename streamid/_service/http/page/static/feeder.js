// The records' feeder, fetched once, joined with the states that each poll brings.

// Below this a state is shown with a question mark: one in twenty would be wrong.
const SURE = 0.95;

export function feederOf({ id, schematic, source, buses, branches, capacitors, meters }) {
  const places = buses.map(([name, x, y, phases, given], k) => ({ kind: k === source ? "source" : "bus", name, x, y, phases, given }));
  const branch = ([element, ends, kind, phases, recorded, switchName]) => {
    const [a, b] = ends.map((end) => places[end]).sort((one, other) => (schematic ? one.x - other.x : 0));
    // On the lattice a line turns in its parent's column; any other goes straight.
    const turns = schematic && recorded && b.x - a.x === 1;
    const route = turns ? [a, { x: a.x, y: b.y }, b] : [a, b];
    const d = `M${route.map(({ x, y }) => `${x} ${y}`).join("L")}`;
    return { kind, name: switchName || element, element, ends: [a, b], phases, recorded, route, d, x: (a.x + b.x) / 2, y: turns ? b.y : (a.y + b.y) / 2 };
  };
  return {
    id,
    schematic,
    buses: places,
    branches: branches.map(branch),
    capacitors: capacitors.map(([name, bus, recorded]) => ({ ...at("capacitor", name, places[bus]), recorded })),
    meters,
  };
}

const at = (kind, name, bus) => ({ kind, name, bus, x: bus.x, y: bus.y });

function positioned(equipment, positions) {
  const all = equipment.map((one) => ({ ...one, closed: one.recorded, probability: null, openPhases: "" }));
  for (const [k, closed, probability, openPhases] of positions) {
    const differs = closed !== all[k].recorded || openPhases !== "";
    Object.assign(all[k], { closed, probability, openPhases, differs, reported: true, unsure: probability !== null && probability < SURE });
  }
  return all;
}

// The single-phase regulators of a bank are one symbol.
function banksOf(regulators, taps) {
  const banks = new Map();
  for (const one of regulators) {
    const key = JSON.stringify(one.ends.map((end) => end.name));
    if (!banks.has(key)) banks.set(key, { ...one, taps: [], element: "" });
    banks.get(key).taps.push(...taps.filter((tap) => tap.name === one.name));
    banks.get(key).element += ` ${one.name}`;
  }
  return [...banks.values()];
}

export function sceneOf(feeder, state) {
  const parts = { branches: positioned(feeder.branches, state.branches), capacitors: positioned(feeder.capacitors, state.capacitors) };
  for (const { among, index, ...mark } of state.marks) parts[among][index].mark = mark;
  const dead = new Set(state.unsupplied.map((k) => feeder.buses[k]));
  const faults = new Map(state.faults);
  const meters = [...feeder.meters, ...state.meters].map(([name, bus]) => ({ ...at("meter", name, feeder.buses[bus]), fault: faults.get(name) }));
  const { branches, capacitors } = parts;
  const switches = branches.filter((one) => one.kind === "switch" || one.differs || one.mark);
  const regulators = banksOf(branches.filter((one) => one.kind === "regulator"), state.taps);
  const transformers = branches.filter((one) => one.kind === "transformer");
  const buses = feeder.buses.map((bus) => (dead.has(bus) ? { ...bus, dead: true } : bus));
  const things = [...switches, ...capacitors, ...meters, ...regulators, ...transformers, ...buses];
  for (const thing of things) thing.rank = rankOf(thing);
  things.sort((a, b) => a.rank - b.rank);
  return { branches, dead, things, equipment: [...switches, ...capacitors, ...regulators].sort((a, b) => a.rank - b.rank) };
}

// What needs a look comes first, in the table and when symbols and names compete for room.
export const RANKS = { alarm: 0, fault: 1, differs: 2, source: 3, meter: 4, open: 5, regulator: 6, capacitor: 7, switch: 8, fuse: 9, bus: 10, transformer: 11 };

function rankOf(thing) {
  if (thing.mark) return RANKS.alarm - (thing.mark.probability ?? 1);
  if (thing.fault) return RANKS.fault;
  if (thing.differs) return RANKS.differs;
  if (thing.kind === "switch" && !thing.closed) return RANKS.open;
  return isInLine(thing) ? RANKS.fuse : RANKS[thing.kind];
}

// A fuse or a breaker that the records put in a line.
export const isInLine = (thing) => thing.kind === "switch" && thing.name !== thing.element;

// Without the class that OpenDSS puts before every name.
export const bare = ({ kind, name }) =>
  ["bus", "source", "meter"].includes(kind) ? name : name.replace(/^(line|fuse|capacitor|transformer|recloser|relay|swtcontrol)\.(?=.)/i, "");

// Never rounded to certainty.
export const percent = (share) => (share > 0.99 ? "> 99 %" : share < 0.01 ? "< 1 %" : `${Math.round(100 * share)} %`);

const signed = (steps) => (steps > 0 ? `+${steps}` : String(steps).replace("-", "−"));

export function stateOf(thing, recorded = false) {
  if (thing.kind === "regulator") {
    const tap = (one) => (recorded ? signed(one.recorded_position) : signed(one.position) + (one.position_std > 1 ? "?" : ""));
    return thing.taps.map((one) => (one.phases.length < 3 ? `${one.phases.join("")} ${tap(one)}` : tap(one))).join(", ");
  }
  if (thing.openPhases && !recorded) return `open on ${thing.openPhases}`;
  return (thing.kind === "capacitor" ? ["off", "on"] : ["open", "closed"])[Number(recorded ? thing.recorded : thing.closed)];
}

export const newsOf = ({ mark }) => mark && (mark.probability === null ? mark.verb : `${mark.verb}? ${percent(mark.probability)}`);

export const placeOf = (thing) => thing.ends?.map((end) => end.name).join("–") ?? thing.bus?.name ?? "";

export function describe(thing) {
  const switched = "closed" in thing && !["regulator", "transformer"].includes(thing.kind);
  const about = [
    thing.ends || thing.bus ? `${thing.name} at ${placeOf(thing)}` : `Bus ${thing.name}`,
    thing.kind === "source" && "the source",
    thing.phases && `phases ${thing.phases}`,
    thing.taps?.length && `taps ${stateOf(thing)}`,
    switched && stateOf(thing) + (thing.probability === null ? "" : ` (${percent(thing.probability)} sure)`),
    thing.differs && `${stateOf(thing, true)} in the records`,
    thing.mark && `newest alarm: ${newsOf(thing)}`,
    thing.dead && "without supply",
    thing.given === false && "no coordinates in the records",
    thing.fault,
  ];
  return about.filter(Boolean).join(", ");
}
