// The map's symbols and names. They keep their size at any zoom, and those that would overlap give way by rank.

import { classes, html, svg } from "./dom.js";
import { RANKS, bare, describe, isInLine, newsOf } from "./feeder.js";
import { shortened } from "./words.js";

const CELL = 4;
const CHARACTER = 6.8;
const MOST_SYMBOLS = 500;
// Pixels to a usual line's length, from which plain buses, transformers and fuses are worth showing.
const CLOSE = 22;

const square = (half) => svg("rect", { x: -half, y: -half, width: 2 * half, height: 2 * half });
const switchShape = (thing) => [square(isInLine(thing) && thing.rank === RANKS.fuse ? 3.5 : 5.5), thing.openPhases && svg("path", { class: "half", d: "M-5 5H5V-5z" })];

// Each has its centre's height over its place, its half width, and its shape.
const SHAPES = {
  bus: [0, 2, () => svg("circle", { r: 2.6 })],
  source: [0, 9, () => [svg("circle", { r: 9 }), svg("path", { d: "M-5 0Q-2.5 -6 0 0T5 0" })]],
  switch: [0, 6, switchShape],
  line: [0, 6, switchShape],
  transformer: [0, 7, () => [-3, 3].map((cx) => svg("circle", { cx, r: 4.5 }))],
  regulator: [0, 7, () => [svg("circle", { r: 6.5 }), svg("path", { d: "M-7 7L8 -8M3 -8H8V-3" })]],
  capacitor: [-14, 7, (_, rise) => svg("path", { d: "M0 -14V-2M-7 -2H7M-7 2H7M0 2V7", transform: `scale(1 ${-Math.sign(rise)})` })],
  meter: [19, 7, ({ fault }, rise) => [svg("path", { d: `M0 ${rise}V0` }), svg("path", { class: "head", d: "M0 -8L8 0L0 8L-8 0z" }), fault && svg("path", { class: "sign", d: "M0 -4.5V1M0 2.5V4.5" })]],
};

// Which parts of the picture are taken, in cells of a few pixels.
class Room {
  taken = new Set();

  cells([left, top, right, bottom]) {
    const cells = [];
    for (let x = Math.floor(left / CELL); x <= right / CELL; x++) {
      for (let y = Math.floor(top / CELL); y <= bottom / CELL; y++) cells.push(4096 * x + y);
    }
    return cells;
  }

  isFree = (area) => !this.cells(area).some((cell) => this.taken.has(cell));
  take = (area) => this.cells(area).forEach((cell) => this.taken.add(cell));
  takePoint = (x, y) => this.taken.add(4096 * Math.floor(x / CELL) + Math.floor(y / CELL));
}

function drawShape(thing, rise = SHAPES[thing.kind][0]) {
  const { kind, mark, differs, dead, fault, closed, openPhases } = thing;
  const flags = { symbol: true, [`is-${kind}`]: true, named: mark?.probability === null, candidate: mark && mark.probability !== null, differs, dead, fault, open: closed === false || openPhases };
  return svg("g", { class: classes(flags) }, (mark || differs) && svg("circle", { class: "ring", r: mark ? 13 : 11 }), SHAPES[kind][2](thing, rise));
}

// The cells that the lines in sight pass through.
function wiredRoom(branches, { scale, left, top, width, height }) {
  const room = new Room();
  for (const { route } of branches) {
    const points = route.map(({ x, y }) => [(x - left) * scale, (y - top) * scale]);
    if (!points.some(([x, y]) => x >= 0 && y >= 0 && x <= width && y <= height)) continue;
    points.slice(1).forEach(([x, y], k) => {
      const [dx, dy] = [points[k][0] - x, points[k][1] - y];
      const steps = Math.min(Math.ceil(Math.hypot(dx, dy) / CELL), 500);
      for (let step = 0; step < steps; step++) room.takePoint(x + (dx * step) / steps, y + (dy * step) / steps);
    });
  }
  return room;
}

function drawName({ thing, x, y, half }, room, wired, { width, height }) {
  const text = [shortened(bare(thing), thing.mark ? 30 : 18) + (thing.unsure && !thing.mark ? "?" : ""), newsOf(thing)].filter(Boolean).join(" ");
  const length = [...text].length * CHARACTER * (thing.rank <= RANKS.differs ? 1.15 : 1);
  const gap = half + CELL + 1;
  const [right, left, above, below] = [gap, -gap - length, -gap - 14, gap];
  const corners = [[right, -7], [left, -7], [-length / 2, above], [-length / 2, below], [right, -18], [left, -18], [right, 4], [left, 4], [0, above], [-length, above], [0, below], [-length, below], [-length / 2, below + 6], [left, above]];
  const free = corners
    .map(([dx, dy]) => [x + dx, y + dy, x + dx + length, y + dy + 14])
    .filter((one) => one[0] >= 0 && one[1] >= 0 && one[2] <= width && one[3] <= height && room.isFree(one));
  // Only equipment is worth a name that lies across a line.
  const area = free.find(([a, b, c, d]) => wired.isFree([a + 2, b + 3, c - 2, d - 3])) ?? (thing.rank !== RANKS.bus && free[0]);
  if (!area) return null;
  room.take(area);
  const flags = { name: true, [`is-${thing.kind}`]: true, named: thing.mark, differs: thing.differs, fault: thing.fault, dead: thing.dead };
  const anchor = area[2] < x ? { x: area[2], "text-anchor": "end" } : { x: area[0] };
  return svg("text", { ...anchor, y: area[1] + 11, class: classes(flags) }, text);
}

// `found` is drawn and named whatever its rank.
export function drawSymbols({ things, branches, found }, frame) {
  const { scale, left, top, width, height } = frame;
  const isClose = scale >= CLOSE;
  const [room, wired] = [new Room(), wiredRoom(isClose ? branches : [], frame)];
  const [symbols, names] = [[], []];
  const place = (thing) => {
    const [usual, reach] = SHAPES[thing.kind];
    const [x, foot] = [(thing.x - left) * scale, (thing.y - top) * scale];
    if (x < 0 || foot < 0 || x > width || foot > height || symbols.length >= MOST_SYMBOLS) return [];
    const around = (y, half) => [x - half, y - half, x + half, y + half];
    // What stands on a stem turns over rather than cover a switch.
    const rise = [usual, -usual].find((one) => one && room.isFree(around(foot - one, 3))) ?? usual;
    const y = foot - rise;
    const needed = thing === found || thing.rank <= (isClose ? RANKS.switch : RANKS.open);
    if (!needed && !room.isFree(around(y, isClose ? 0 : reach + 4))) return [];
    const half = thing === found ? 17 : thing.mark || thing.differs ? 13 : reach;
    room.take(around(y, half));
    const ring = thing === found && svg("circle", { class: "found", r: 16 });
    const attributes = { transform: `translate(${x.toFixed(1)} ${y.toFixed(1)})`, "data-name": thing.name };
    symbols.push([thing.rank, svg("g", attributes, svg("title", {}, describe(thing)), ring, drawShape(thing, rise))]);
    return [{ thing, x, y, half }];
  };
  const placed = (from, to) => things.filter((thing) => thing.rank >= from && thing.rank <= to && thing !== found).flatMap(place);
  const name = (...spots) => names.push(...spots.flat().map((spot) => drawName(spot, room, wired, frame)));

  const chosen = found ? place(found) : [];
  const equipment = isClose ? placed(RANKS.open, RANKS.switch) : [];
  const urgent = placed(-Infinity, RANKS.meter);
  if (isClose) {
    const small = [...placed(RANKS.fuse, RANKS.fuse), ...placed(RANKS.transformer, RANKS.transformer)];
    name(chosen, urgent, equipment, scale >= 3 * CLOSE ? small : []);
    name(placed(RANKS.bus, RANKS.bus));
  } else {
    name(chosen, urgent, placed(RANKS.open, RANKS.open));
    placed(RANKS.regulator, RANKS.switch);
  }
  return [...symbols.sort((a, b) => b[0] - a[0]).map(([, symbol]) => symbol), ...names.filter(Boolean)];
}

const KEYS = {
  PMU: [{ kind: "meter" }, (one) => one.kind === "meter"],
  "faulty PMU": [{ kind: "meter", fault: true }, (one) => one.fault],
  closed: [{ kind: "switch" }, (one) => one.kind === "switch"],
  open: [{ kind: "switch", closed: false }, (one) => one.ends && !one.closed],
  "open on some phases": [{ kind: "switch", openPhases: "a" }, (one) => one.openPhases],
  "not as recorded": [{ kind: "switch", differs: true }, (one) => one.differs],
  "newest alarm": [{ kind: "switch", mark: { probability: null } }, (one) => one.mark?.probability === null],
  candidate: [{ kind: "switch", mark: { probability: 0 } }, (one) => one.mark && one.mark.probability !== null],
  "without supply": [null, (one) => one.dead],
  capacitor: [{ kind: "capacitor" }, (one) => one.kind === "capacitor"],
  regulator: [{ kind: "regulator" }, (one) => one.kind === "regulator"],
};

export const keysOf = (things) => Object.keys(KEYS).filter((meaning) => things.some(KEYS[meaning][1]));

export function drawKey(meaning) {
  const [sample] = KEYS[meaning];
  const shape = sample ? drawShape(sample) : ["dead-ground", "dead"].map((kind) => svg("path", { class: `wire ${kind}`, d: "M-9 0H9" }));
  return html("span", {}, svg("svg", { width: 22, height: 22, viewBox: "-15 -15 30 30" }, shape), meaning);
}
