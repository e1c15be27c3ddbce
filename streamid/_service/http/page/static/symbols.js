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
  capacitor: [-14, 7, () => svg("path", { d: "M0 -14V-2M-7 -2H7M-7 2H7M0 2V7" })],
  meter: [19, 7, ({ fault }) => [svg("path", { d: "M0 19V7" }), svg("path", { class: "head", d: "M0 -8L8 0L0 8L-8 0z" }), fault && svg("path", { class: "sign", d: "M0 -4.5V1M0 2.5V4.5" })]],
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
}

function drawShape(thing) {
  const { kind, mark, differs, dead, fault, closed, openPhases } = thing;
  const flags = { symbol: true, [`is-${kind}`]: true, named: mark?.probability === null, candidate: mark && mark.probability !== null, differs, dead, fault, open: closed === false || openPhases };
  return svg("g", { class: classes(flags) }, (mark || differs) && svg("circle", { class: "ring", r: mark ? 13 : 11 }), SHAPES[kind][2](thing));
}

function drawName({ thing, x, y, half }, room, width, height) {
  const text = [shortened(bare(thing), thing.mark ? 30 : 18) + (thing.unsure && !thing.mark ? "?" : ""), newsOf(thing)].filter(Boolean).join(" ");
  const length = [...text].length * CHARACTER * (thing.rank <= RANKS.differs ? 1.15 : 1);
  const gap = half + CELL + 1;
  const corners = [[gap, -gap - 4], [-gap - length, -gap - 4], [gap, -7], [-gap - length, -7], [gap, gap - 9], [-gap - length, gap - 9], [-length / 2, -gap - 14], [-length / 2, gap]];
  const areas = (half > 2 ? [...corners.slice(2), ...corners.slice(0, 2)] : corners).map(([dx, dy]) => [x + dx, y + dy, x + dx + length, y + dy + 14]);
  const area = areas.find((one) => one[0] >= 0 && one[1] >= 0 && one[2] <= width && one[3] <= height && room.isFree(one));
  if (!area) return null;
  room.take(area);
  const flags = { name: true, [`is-${thing.kind}`]: true, named: thing.mark, differs: thing.differs, fault: thing.fault, dead: thing.dead };
  const anchor = area[2] < x ? { x: area[2], "text-anchor": "end" } : { x: area[0] };
  return svg("text", { ...anchor, y: area[1] + 11, class: classes(flags) }, text);
}

// `found` is drawn whatever its rank.
export function drawSymbols(things, found, { scale, left, top, width, height }) {
  const room = new Room();
  const [symbols, names] = [[], []];
  const place = (thing) => {
    const [rise, reach] = SHAPES[thing.kind];
    const half = thing.mark || thing.differs || thing === found ? 13 : reach;
    const [x, y] = [(thing.x - left) * scale, (thing.y - top) * scale - rise];
    if (x < 0 || y < 0 || x > width || y > height || symbols.length >= MOST_SYMBOLS) return [];
    const needed = thing.rank <= RANKS.source || thing === found;
    // Symbols may touch, since a switch is often a few metres from a meter or a regulator.
    const core = scale < CLOSE && thing.rank > RANKS.meter ? reach + 4 : 1;
    if (!needed && thing.rank > RANKS.meter && !room.isFree([x - core, y - core, x + core, y + core])) return [];
    room.take([x - half, y - half, x + half, y + half]);
    const ring = thing === found && svg("circle", { class: "found", r: 16 });
    symbols.push(svg("g", { transform: `translate(${x.toFixed(1)} ${y.toFixed(1)})`, "data-name": thing.name }, svg("title", {}, describe(thing)), ring, drawShape(thing)));
    return [{ thing, x, y, half }];
  };
  const name = (spots) => names.push(...spots.map((spot) => drawName(spot, room, width, height)));
  const ranked = (from, to) => things.filter((thing) => thing.rank >= from && thing.rank < to && thing !== found);
  const first = [...(found ? [found] : []), ...ranked(-Infinity, RANKS.source)].flatMap(place);
  const meters = ranked(RANKS.source, RANKS.open).flatMap(place);
  // From afar, what needs a look gets its name before plain equipment gets its symbol.
  if (scale < CLOSE) name([...first, ...meters]);
  const plain = ranked(RANKS.open, scale < CLOSE ? RANKS.fuse : RANKS.bus).flatMap(place);
  if (scale >= CLOSE) {
    name([...first, ...meters, ...plain.filter(({ thing }) => thing.rank < RANKS.fuse)]);
    const small = ranked(RANKS.transformer, Infinity).flatMap(place);
    const buses = ranked(RANKS.bus, RANKS.transformer).flatMap(place);
    name(buses);
    if (scale >= 3 * CLOSE) name([...plain.filter(({ thing }) => thing.rank === RANKS.fuse), ...small]);
  } else name(plain.filter(({ thing }) => thing.rank === RANKS.open));
  return [...symbols.reverse(), ...names.filter(Boolean)];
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
