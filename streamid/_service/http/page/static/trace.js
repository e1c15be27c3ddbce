// The detector's statistic against its threshold, on a logarithmic scale: a switching is thousands of times over.

import { byId, html, show, svg } from "./dom.js";
import { clock, day, rounded } from "./words.js";

const HEIGHT = 140;
const [LEFT, RIGHT, TOP, BOTTOM] = [44, 10, 10, 20];
const TICKS_S = [10, 30, 60, 120, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400];
const compact = new Intl.NumberFormat("en", { notation: "compact" });

function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, k) => (first + k) * step);
}

// Broken where the detector was not armed, and where no frames came.
function curve(trace, x, y) {
  const steps = trace.slice(1).map(([time], k) => time - trace[k][0]).sort((a, b) => a - b);
  const longest = 5 * steps[steps.length >> 1];
  const pieces = trace.map(([time, value], k) => {
    if (value === null) return "";
    const joined = k > 0 && trace[k - 1][1] !== null && time - trace[k - 1][0] <= longest;
    return `${joined ? "L" : "M"}${x(time).toFixed(1)} ${y(value).toFixed(1)}${joined ? "" : "h0"}`;
  });
  return pieces.join("");
}

function drawTrace({ trace, threshold, events, width }) {
  const values = trace.map(([, value]) => value).filter((value) => value > 0);
  if (!values.length || !threshold) return html("p", { class: "empty" }, "It starts once the model can predict the readings.");
  const end = trace.at(-1)[0];
  const start = Math.min(trace[0][0], end - 60);
  const low = Math.floor(Math.log10(Math.max(Math.min(...values, threshold / 2), threshold / 1e3)));
  const high = Math.ceil(Math.log10(Math.min(Math.max(...values, 2 * threshold), 1e12)));
  const x = (time) => LEFT + ((time - start) / (end - start)) * (width - LEFT - RIGHT);
  const y = (value) => {
    const share = (Math.min(Math.max(Math.log10(value), low), high) - low) / (high - low);
    return HEIGHT - BOTTOM - share * (HEIGHT - TOP - BOTTOM);
  };
  const across = (value, kind) => svg("path", { class: kind, d: `M${LEFT} ${y(value)}H${width - RIGHT}` });
  const tick = TICKS_S.find((step) => (end - start) / step < width / 90) ?? end - start;
  return svg(
    "svg",
    { width, height: HEIGHT, role: "img", "aria-label": "The detector's statistic over time" },
    multiples(Math.ceil((high - low) / 5), low, high).flatMap((power) => [
      across(10 ** power, "rule"),
      svg("text", { x: LEFT - 6, y: y(10 ** power) + 4, class: "end" }, compact.format(10 ** power)),
    ]),
    multiples(tick, start, end)
      .filter((time) => x(time) < width - 24)
      .map((time) => svg("text", { x: x(time), y: HEIGHT - 4 }, tick >= 86400 ? day(time) : clock(time).slice(0, tick < 60 ? 8 : 5))),
    events
      .filter((event) => event.time >= start)
      .map((event) =>
        svg("path", { class: `marker ${event.kind}`, d: `M${x(Math.min(event.time, end))} ${TOP}l-5 -9h10z` }, svg("title", {}, event.summary)),
      ),
    across(threshold, "threshold"),
    svg("text", { x: LEFT + 4, y: y(threshold) - 5, class: "start" }, `threshold ${rounded(threshold)}`),
    svg("path", { class: "statistic", d: curve(trace, x, y) }),
  );
}

export function showTrace({ trace, threshold, events, armed, stale }) {
  const box = byId("trace");
  show(box, { trace, threshold, events, width: box.clientWidth }, drawTrace);
  byId("watch").textContent = stale ? "no data to watch" : armed ? "watching" : "not watching yet: a switching would raise no alarm";
}
