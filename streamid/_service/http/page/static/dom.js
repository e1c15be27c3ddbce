// Every element is made here, and strings only ever become text nodes or attribute values.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");

const shown = new WeakMap();

// Redraws only when `data` has changed, which lets tooltips, focus and selected text outlive a poll.
export function show(container, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(container) === key) return;
  shown.set(container, key);
  container.replaceChildren(...[draw(data)].flat().filter(Boolean));
}
