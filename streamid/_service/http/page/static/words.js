// Numbers, times and names as an operator reads them.

const iso = (seconds) => new Date(seconds * 1000).toISOString();

export const day = (seconds) => iso(seconds).slice(0, 10);
export const clock = (seconds) => iso(seconds).slice(11, 19);
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const lineName = (line) => line.ends.join("–");
export const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));

export function shortened(name, most) {
  const characters = [...name];
  // Names of one utility tend to differ at the end.
  const tail = characters.slice(5 - most).join("");
  return characters.length > most ? `${characters.slice(0, 4).join("")}…${tail}` : name;
}

export function span(seconds) {
  if (seconds < 90) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

// The value gets as many decimals as two digits of its error need. Adding 0 takes the sign off −0.
export function withError(value, deviation) {
  if (!deviation) return rounded(value, 4);
  const decimals = Math.min(Math.max(1 - Math.floor(Math.log10(2 * deviation)), 0), 6);
  return `${(Number(value.toFixed(decimals)) + 0).toFixed(decimals)} ± ${(2 * deviation).toFixed(decimals)}`;
}
