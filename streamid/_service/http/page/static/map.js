// The records' feeder as a map, with its search box and its table of switches.

import { byId, classes, html, show, svg } from "./dom.js";
import { RANKS, bare, describe, newsOf, percent, placeOf, sceneOf, stateOf } from "./feeder.js";
import { drawKey, drawSymbols, keysOf } from "./symbols.js";
import { MOST_ROWS, drawRest } from "./tables.js";
import { Viewport } from "./viewport.js";

const MOST_MATCHES = 8;

const box = byId("map");
const [wires, symbols] = [svg("g"), svg("g")];
box.append(svg("svg", { role: "img", "aria-label": "Map of the feeder" }, wires, symbols));

let scene = null;
let shown = {};
let found = null; // a key, since each scene has its own objects
let frameAsked = false;

const viewport = new Viewport(box, () => {
  if (!frameAsked) requestAnimationFrame(paint);
  frameAsked = true;
});
const keyOf = (thing) => JSON.stringify([thing.kind, thing.name, placeOf(thing)]);
const findable = () => [...scene.things, ...scene.branches.filter((one) => one.rank === undefined && one.kind === "line")];
const withKey = (key) => findable().find((thing) => thing.name === JSON.parse(key)[1] && keyOf(thing) === key);
const marked = () => scene.things.filter((thing) => thing.mark);

function paint() {
  frameAsked = false;
  if (!scene) return;
  const { frame } = viewport;
  wires.setAttribute("transform", `scale(${frame.scale}) translate(${-frame.left} ${-frame.top})`);
  symbols.replaceChildren(...drawSymbols(scene, frame));
}

// Thousands of lines are a handful of paths, which the browser moves as one.
function drawWires({ branches, dead }) {
  const paths = { "dead-ground": "", thin: "", main: "", open: "", dead: "" };
  for (const { d, closed, ends, phases } of branches) {
    const kind = !closed ? "open" : ends.every((end) => dead.has(end)) ? "dead" : phases && phases.length < 3 ? "thin" : "main";
    paths[kind] += d;
  }
  paths["dead-ground"] = paths.dead + [...dead].map(({ x, y }) => `M${x} ${y}h0.0001`).join("");
  return Object.entries(paths).flatMap(([kind, d]) => (d ? [svg("path", { class: `wire ${kind}`, d })] : []));
}

function choose(key) {
  found = key;
  scene.found = key && withKey(key);
  byId("found").textContent = scene.found ? describe(scene.found) : "";
  viewport.moved();
}

function goTo(key) {
  choose(key);
  byId("matches").replaceChildren();
  if (!scene.found) return;
  viewport.goTo([scene.found]);
  box.scrollIntoView({ block: "nearest" });
}

function drawLink(key, ...content) {
  const button = html("button", { type: "button", class: "link" }, ...content);
  button.addEventListener("click", () => goTo(key));
  return button;
}

// Whole names first, then those that begin so.
function matches() {
  const wanted = byId("find").value.trim().toLowerCase();
  if (!wanted) return [];
  const closeness = (thing) => {
    const names = [thing.name, bare(thing), thing.element ?? ""].map((name) => name.toLowerCase());
    return [names.includes(wanted), names.some((name) => name.startsWith(wanted)), names.some((name) => name.includes(wanted))].indexOf(true);
  };
  const close = findable().map((thing) => [closeness(thing), thing]).filter(([how]) => how >= 0);
  return close.sort((a, b) => a[0] - b[0]).slice(0, MOST_MATCHES).map(([, thing]) => thing);
}

function showMatches() {
  const links = matches().map((thing) => drawLink(keyOf(thing), thing.name, html("small", {}, `${thing.kind} ${placeOf(thing)}`)));
  const none = byId("find").value.trim() ? [html("p", { class: "aside" }, "Nothing in the records has that name.")] : [];
  byId("matches").replaceChildren(...(links.length ? links : none));
  choose(null);
}

function rowOf(thing) {
  return {
    key: keyOf(thing),
    name: thing.name,
    flags: { news: thing.mark, differs: thing.differs },
    news: newsOf(thing),
    cells: [
      placeOf(thing),
      stateOf(thing),
      thing.differs || thing.taps ? stateOf(thing, true) : "same",
      thing.probability !== null ? percent(thing.probability) : thing.taps ? "" : thing.reported ? "not rated" : "unchecked",
    ],
  };
}

function drawSwitches({ rows, count }) {
  if (!count) return html("p", { class: "empty" }, "None.");
  const row = ({ key, name, flags, news, cells }) =>
    html(
      "tr",
      { class: classes(flags) },
      html("th", { scope: "row", title: name }, drawLink(key, name), news && html("small", {}, news)),
      cells.map((cell) => html("td", {}, cell)),
    );
  const titles = ["Name", "At", "State", "Records", "Sure"].map((title) => html("th", {}, title));
  return [html("table", {}, html("thead", {}, html("tr", {}, titles)), html("tbody", {}, rows.map(row))), drawRest(rows.length, count)];
}

function showSwitches() {
  const wanted = byId("switch-filter").value.trim().toLowerCase();
  const all = scene.equipment.filter((one) => `${one.name} ${one.element ?? ""} ${placeOf(one)}`.toLowerCase().includes(wanted));
  show(byId("switches"), { rows: all.slice(0, MOST_ROWS).map(rowOf), count: all.length }, drawSwitches);
}

byId("find").addEventListener("input", showMatches);
byId("find").addEventListener("keydown", (event) => event.key === "Escape" && byId("matches").replaceChildren());
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const [best] = matches();
  if (best) goTo(keyOf(best));
});
byId("switch-filter").addEventListener("input", showSwitches);
byId("map-larger").addEventListener("click", () => viewport.zoom(1.6));
byId("map-smaller").addEventListener("click", () => viewport.zoom(1 / 1.6));
byId("map-fit").addEventListener("click", () => viewport.fit());
byId("map-alarm").addEventListener("click", () => viewport.goTo([...marked(), ...scene.dead]));

// The view is the operator's: no poll and no alarm moves it.
export function showMap(grid, feeder, state) {
  const now = { grid, feeder, state: JSON.stringify(state) };
  const isOther = grid !== shown.grid || feeder !== shown.feeder;
  if (!isOther && now.state === shown.state) return;
  shown = now;
  scene = sceneOf(feeder, state);
  wires.replaceChildren(...drawWires(scene));
  box.classList.toggle("dense", feeder.buses.length > 500);
  byId("map-alarm").hidden = !scene.dead.size && !scene.things.some((thing) => thing.rank <= RANKS.alarm);
  byId("map-title").textContent = feeder.schematic ? "Feeder, schematic" : "Feeder";
  show(byId("map-legend"), keysOf(scene.things), (keys) => keys.map(drawKey));
  choose(isOther ? null : found);
  showSwitches();
  if (isOther) {
    byId("find").value = "";
    byId("matches").replaceChildren();
    viewport.whole = feeder.buses;
    viewport.fit();
  }
}
