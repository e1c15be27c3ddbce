// The impedances, the events, and what there is to say of the meters and the model.

import { byId, classes, html, show, svg } from "./dom.js";
import { clock, counted, day, lineName, rounded, span, withError } from "./words.js";

export const MOST_ROWS = 100;
const MOST_FACTS = 20;
const LOW_COMPLETENESS = 0.98;
const PARTS = [
  ["r", "r_ohm", "r_std_ohm"],
  ["x", "x_ohm", "x_std_ohm"],
];

function drawBars(estimate, largest) {
  const at = (value) => `${Math.min(Math.max((100 * value) / largest, 0), 100).toFixed(2)}%`;
  const bars = PARTS.flatMap(([kind, part, deviation], k) => {
    const [value, reach, y] = [estimate[part], 2 * estimate[deviation], 4 + 9 * k];
    const [low, high] = [at(value - reach), at(value + reach)];
    return [
      svg("rect", { class: kind, y: y - 3, width: at(value), height: 6 }),
      estimate[deviation] !== null &&
        svg(
          "g",
          { class: "whisker" },
          svg("line", { x1: low, x2: high, y1: y, y2: y }),
          [low, high].map((x) => svg("line", { x1: x, x2: x, y1: y - 3, y2: y + 3 })),
        ),
    ];
  });
  return svg("svg", { height: 17, "aria-hidden": true }, bars);
}

function withoutEstimate(line) {
  if (line.state === "open") return "out of service";
  return line.switch ? "a closed switch" : "comes with the next model";
}

export const drawRest = (shown, count) =>
  count > shown && html("p", { class: "empty" }, `${shown} of ${count.toLocaleString("en")} are shown. The filter finds the others.`);

function changeOf({ change }) {
  const percent = Math.round(100 * change);
  return percent ? `${percent > 0 ? "+" : "−"}${Math.abs(percent)} %` : "";
}

function drawLines({ lines, count, filtered }) {
  if (!lines.length) return html("p", { class: "empty" }, filtered ? "No line has that name." : "No line has been found yet.");
  const compared = "change" in lines[0];
  const sizes = lines.flatMap(({ estimate }) => (estimate ? [estimate.r_ohm, estimate.x_ohm] : []));
  const largest = 1.1 * Math.max(...sizes, 1e-9);
  const row = (line) => {
    const { estimate } = line;
    const tags = [line.news, estimate?.name ?? line.switch, line.transformer && "transformer", line.phases.length < 3 && !line.news && line.phases];
    const cells = estimate
      ? [
          ...PARTS.map(([, part, deviation]) => html("td", { class: "number" }, withError(estimate[part], estimate[deviation]))),
          compared && html("td", { class: "number" }, changeOf(line)),
          html("td", { class: "bars" }, drawBars(estimate, largest)),
        ]
      : [html("td", { colspan: 3, class: "aside" }, withoutEstimate(line))];
    return html(
      "tr",
      { class: classes({ news: line.news, tentative: line.state === "tentative" }) },
      html("th", { scope: "row", title: lineName(line) }, lineName(line), tags.filter(Boolean).map((tag) => html("small", {}, tag))),
      cells,
    );
  };
  const titles = [html("th", {}, "Line"), ...PARTS.map(([kind]) => html("th", { class: `number ${kind}` }, kind.toUpperCase()))];
  if (compared) titles.push(html("th", { class: "number", title: "The size of the impedance against the records'" }, "vs records"));
  const head = html("thead", {}, html("tr", {}, titles, html("th", { class: "number" }, `${rounded(largest, 2)} Ω`)));
  return [html("table", {}, head, html("tbody", {}, lines.map(row))), drawRest(lines.length, count)];
}

// With a map there may be thousands, so the service has chosen already.
function chosenLines({ map, lines, matching_lines }) {
  const wanted = byId("line-filter").value.trim().toLowerCase();
  if (map) return { lines, count: matching_lines, filtered: Boolean(wanted) };
  const all = lines
    .filter((line) => line.state !== "unseen" && `${lineName(line)} ${line.estimate?.name ?? ""}`.toLowerCase().includes(wanted))
    .sort((a, b) => Boolean(b.news) - Boolean(a.news));
  return { lines: all.slice(0, MOST_ROWS), count: all.length, filtered: Boolean(wanted) };
}

function drawEvents({ events, today }) {
  if (!events.length) return html("p", { class: "empty" }, "None since this process took the grid on.");
  const retracted = new Set(events.filter((event) => event.kind === "retraction").map((event) => event.refers_to));
  const item = (event) =>
    html(
      "li",
      { class: classes({ [event.kind]: true, retracted: retracted.has(event.id) }) },
      html("time", {}, day(event.time) !== today && `${day(event.time)} `, clock(event.time)),
      html("span", {}, html("b", {}, event.kind.replaceAll("_", " ")), " ", event.summary, event.expected === true && html("small", {}, "expected")),
    );
  return html("ol", {}, events.map(item));
}

function factsOf({ meters, model, lines, line_count, map }) {
  const poor = meters.filter((meter) => meter.completeness < LOW_COMPLETENESS);
  const facts = poor
    .toSorted((a, b) => a.completeness - b.completeness)
    .slice(0, MOST_FACTS)
    .map(({ bus, completeness, behind_s }) => {
      const last = behind_s >= 2 ? `; its last was ${span(behind_s)} before the newest` : "";
      return `The meter ${map ? "" : "at bus "}${bus} is in ${Math.floor(100 * completeness)} % of recent frames${last}.`;
    });
  if (meters.length > poor.length) {
    const whole = meters.length - poor.length;
    facts.push(`${whole} of ${counted(meters.length, "meter")} delivered at least ${100 * LOW_COMPLETENESS} % of recent frames.`);
  }
  if (model) {
    const found = counted(line_count ?? lines.filter((line) => line.estimate).length, "line");
    const fit = model.fit ? ` Misfit ${rounded(model.fit.misfit)}; about 1 is right.` : "";
    facts.push(`Model of ${clock(model.time)} (${model.method}): ${found} from ${counted(model.frames, "frame")}.${fit}`);
    facts.push(...model.notes, ...(model.differences ?? []).map((difference) => difference.summary));
  }
  return facts;
}

export function showTables(state) {
  show(byId("lines"), chosenLines(state), drawLines);
  show(byId("events"), { events: state.events, today: state.time && day(state.time) }, drawEvents);
  show(byId("facts"), factsOf(state), (facts) => facts.map((fact) => html("p", {}, fact)));
}
