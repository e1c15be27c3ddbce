// The one-line diagram. The service places the buses on a lattice; this turns that into pixels.

import { byId, classes, html, show, svg } from "./dom.js";
import { lineName, shortened } from "./words.js";

const ROW = 46;
const MARGIN = 40;
const LABEL_CHARACTERS = 14;
// An arc strays from the straight line by half of its bow, which must fit the margin.
const BOWS = [26, 36, 48, 60, 72].flatMap((bow) => [bow, -bow]);
const CLEARANCE = 13;
const LEGIBLE = 0.75;
const LARGEST_FIT = 1.3;

const STATES = {
  closed: "in service",
  open: "open",
  tentative: "not yet certain",
  unseen: "not in the newest model",
};

const box = byId("diagram");
let size = { width: 1, height: 1 };
let zoom = null; // null: fitted to the box
let grid = null;
let marks = "";

// A line of the tree turns in its parent's column.
function corner([a, b]) {
  const [from, to] = a.x < b.x ? [a, b] : [b, a];
  return { d: `M${from.x} ${from.y}V${to.y}H${to.x}`, x: (from.x + to.x) / 2, y: to.y };
}

// Any other line bows, by as little as keeps it clear of other buses and their names.
function arc([a, b], places) {
  const length = Math.hypot(b.x - a.x, b.y - a.y);
  const others = places.filter((place) => place !== a && place !== b);
  const obstacles = [...others, ...others.map(({ x, y }) => ({ x: x + 11, y: y - 13 }))];
  const steps = Math.min(Math.ceil(length / 6), 200);
  const arcs = BOWS.map((bow) => {
    const control = { x: (a.x + b.x) / 2 + ((a.y - b.y) * bow) / length, y: (a.y + b.y) / 2 + ((b.x - a.x) * bow) / length };
    const at = (t, axis) => (1 - t) ** 2 * a[axis] + 2 * t * (1 - t) * control[axis] + t ** 2 * b[axis];
    let clearance = CLEARANCE;
    for (let step = 1; step < steps; step++) {
      const [x, y] = [at(step / steps, "x"), at(step / steps, "y")];
      for (const other of obstacles) {
        if (Math.abs(other.x - x) < clearance) clearance = Math.min(clearance, Math.hypot(other.x - x, other.y - y));
      }
    }
    return { d: `M${a.x} ${a.y}Q${control.x} ${control.y} ${b.x} ${b.y}`, x: at(0.5, "x"), y: at(0.5, "y"), clearance };
  });
  return arcs.reduce((best, one) => (one.clearance > best.clearance ? one : best));
}

const isOpened = (line) => Boolean(line.news?.startsWith("opened"));

function drawLine(line, places) {
  const ends = line.ends.map((end) => places.get(end));
  const { d, x, y } = line.in_tree ? corner(ends) : arc(ends, [...places.values()]);
  const partial = line.phases && line.phases.length < 3;
  const flags = { line: true, [line.state]: true, news: line.news, opened: isOpened(line), partial, tie: !line.in_tree, switch: line.switch };
  const about = [lineName(line), line.name, line.switch && `switch ${line.switch}`, line.phases && `phases ${line.phases}`, line.news ?? STATES[line.state]];
  return svg(
    "g",
    { class: classes(flags), "data-line": lineName(line) },
    svg("title", {}, about.filter(Boolean).join(", ")),
    svg("path", { d }),
    !line.in_tree && ends.map((end) => svg("circle", { class: "end", cx: end.x, cy: end.y, r: 7.5 })),
    line.transformer && [-4, 4].map((shift) => svg("circle", { cx: x + shift, cy: y, r: 7 })),
    (line.news || line.switch || line.state === "open") && svg("rect", { x: x - 5, y: y - 5, width: 10, height: 10 }),
  );
}

function drawBus(bus, { x, y }, nameOnLeft) {
  const gap = bus.source || bus.fault ? 8 : 4;
  const about = [
    `${bus.hidden ? "Inferred junction" : "Bus"} ${bus.name}`,
    bus.source && "the source",
    bus.phases && `phases ${bus.phases}`,
    bus.cut_off && "cut off from the source",
    bus.fault,
  ];
  const flags = { bus: true, source: bus.source, junction: bus.hidden, "cut-off": bus.cut_off, faulty: bus.fault };
  return svg(
    "g",
    { class: classes(flags), transform: `translate(${x} ${y})`, "data-bus": bus.name },
    svg("title", {}, about.filter(Boolean).join(", ")),
    svg("circle", { r: bus.source || bus.fault ? 9 : 4.5 }),
    bus.fault ? svg("path", { d: "M0 -5V1.5M0 3.5V5.5" }) : bus.source && svg("path", { d: "M-5 0Q-2.5 -6 0 0T5 0" }),
    // Beside the bus and not above it, where a lateral may leave.
    svg("text", nameOnLeft ? { x: -gap, y: -9, "text-anchor": "end" } : { x: gap, y: -9 }, shortened(bus.name, LABEL_CHARACTERS)),
    bus.phases && bus.phases.length < 3 && svg("text", { x: 4, y: 16, class: "phases" }, bus.phases),
  );
}

function drawDiagram({ buses, lines }) {
  const longest = Math.max(1, ...buses.map((bus) => [...shortened(bus.name, LABEL_CHARACTERS)].length));
  const column = Math.max(52, 18 + 7.5 * longest);
  const places = new Map(buses.map((bus) => [bus.name, { x: MARGIN + bus.column * column, y: MARGIN + bus.row * ROW }]));
  const furthest = (axis) => Math.max(MARGIN, ...[...places.values()].map((place) => place[axis]));
  size = { width: furthest("x") + column, height: furthest("y") + MARGIN };
  // An arc that climbs to the right would run through the name of the bus that it leaves.
  const climbs = (from, to) => to.x > from.x && to.y < from.y;
  const arcs = lines.filter((line) => !line.in_tree).flatMap(({ ends }) => [ends, ends.toReversed()]);
  const crowded = new Set(arcs.filter((ends) => climbs(...ends.map((end) => places.get(end)))).map(([from]) => from));
  return svg(
    "svg",
    { viewBox: `0 0 ${size.width} ${size.height}`, role: "img", "aria-label": "One-line diagram" },
    lines
      .toSorted((a, b) => Boolean(a.news) - Boolean(b.news))
      .map((line) => drawLine(line, places)),
    buses.map((bus) => drawBus(bus, places.get(bus.name), crowded.has(bus.name))),
  );
}

function legendOf(buses, lines) {
  const keys = [
    ["line closed news", "closed in the last hour", lines.some((line) => line.news && !isOpened(line))],
    ["line open news opened", "opened in the last hour", lines.some(isOpened)],
    ["line closed tie", "joins only its ringed ends", lines.some((line) => !line.in_tree && line.state === "closed" && !line.news)],
    ...["open", "tentative", "unseen"].map((state) => [
      `line ${state}`,
      STATES[state],
      lines.some((line) => line.state === state && !line.news),
    ]),
    ["line closed switch", "closed switch", lines.some((line) => line.switch && line.state === "closed" && !line.news)],
    ["bus faulty", "faulty sensor", buses.some((bus) => bus.fault)],
    ["bus cut-off", "cut off from the source", buses.some((bus) => bus.cut_off)],
    ["bus junction", "junction without a meter", buses.some((bus) => bus.hidden)],
  ];
  return keys.filter(([, , used]) => used);
}

function drawKey([kind, meaning]) {
  const sample = kind.startsWith("line")
    ? [svg("path", { d: "M0 7H24" }), /news|open|switch/.test(kind) && svg("rect", { x: 7, y: 2, width: 10, height: 10 })]
    : svg("circle", { cx: 16, cy: 7, r: 5 });
  return html("span", {}, svg("svg", { width: 24, height: 14 }, svg("g", { class: kind }, sample)), meaning);
}

const fitted = () => Math.min((box.clientWidth - 2) / size.width, (0.62 * innerHeight - 2) / size.height, LARGEST_FIT);

function resize() {
  const scale = Math.max(zoom ?? fitted(), 0);
  box.firstChild?.setAttribute("width", Math.floor(size.width * scale));
  box.firstChild?.setAttribute("height", Math.floor(size.height * scale));
  box.classList.toggle("distant", scale < LEGIBLE / 1.5);
}

function centreOn(x, y) {
  box.scrollTo(x * box.scrollWidth - box.clientWidth / 2, y * box.scrollHeight - box.clientHeight / 2);
}

function centreOnMark() {
  const mark = box.querySelector(".news rect") ?? box.querySelector(".faulty");
  if (!mark) return false;
  const [at, whole] = [mark.getBoundingClientRect(), box.firstChild.getBoundingClientRect()];
  centreOn((at.x - whole.x) / whole.width, (at.y - whole.y) / whole.height);
  return true;
}

function zoomBy(factor) {
  const wasFitted = zoom === null;
  const x = (box.scrollLeft + box.clientWidth / 2) / box.scrollWidth;
  const y = (box.scrollTop + box.clientHeight / 2) / box.scrollHeight;
  const wanted = Math.min((zoom ?? fitted()) * factor, 3);
  zoom = wanted > fitted() ? Math.max(wanted, wasFitted ? LEGIBLE : 0) : null;
  resize();
  if (!(wasFitted && centreOnMark())) centreOn(x, y);
}

byId("larger").addEventListener("click", () => zoomBy(1.4));
byId("smaller").addEventListener("click", () => zoomBy(1 / 1.4));
byId("fit").addEventListener("click", () => zoomBy(0));
addEventListener("resize", resize);

export function showDiagram(state) {
  if (state.grid !== grid) [grid, zoom] = [state.grid, null];
  const lines = state.lines.map(({ estimate, ...line }) => ({ ...line, name: estimate?.name }));
  const { scrollLeft, scrollTop } = box;
  show(box, { buses: state.buses, lines }, drawDiagram);
  show(byId("legend"), legendOf(state.buses, lines), (keys) => keys.map(drawKey));
  resize();
  if (box.scrollLeft !== scrollLeft || box.scrollTop !== scrollTop) box.scrollTo(scrollLeft, scrollTop);
  const now = JSON.stringify([lines.filter((line) => line.news), state.buses.filter((bus) => bus.fault)]);
  if (now !== marks) centreOnMark();
  marks = now;
}
