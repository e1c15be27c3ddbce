// Which part of the map is in its box, moved by mouse, fingers and keys.

const MARGIN = 44;
// In pixels to a usual line's length.
const LARGEST = 4000;
const LARGEST_FIT = 110;
const STEP = 80;

export class Viewport {
  x = 0; // the centre
  y = 0;
  scale = 1;
  fitted = true;
  whole = [];
  pointers = new Map();

  constructor(box, moved) {
    Object.assign(this, { box, moved });
    box.addEventListener("wheel", (event) => this.wheel(event), { passive: false });
    box.addEventListener("dblclick", (event) => this.zoom(2, this.offset(event)));
    box.addEventListener("keydown", (event) => this.key(event));
    box.addEventListener("pointerdown", (event) => {
      if (event.button) return;
      box.setPointerCapture(event.pointerId);
      this.pointers.set(event.pointerId, this.offset(event));
    });
    box.addEventListener("pointermove", (event) => this.drag(event));
    box.addEventListener("lostpointercapture", (event) => this.pointers.delete(event.pointerId));
    new ResizeObserver(() => (this.fitted ? this.fit() : moved())).observe(box);
  }

  get frame() {
    const { scale, box: { clientWidth: width, clientHeight: height } } = this;
    return { scale, width, height, left: this.x - width / 2 / scale, top: this.y - height / 2 / scale };
  }

  around(places, largest) {
    const span = (axis) => places.reduce(([low, high], one) => [Math.min(low, one[axis]), Math.max(high, one[axis])], [Infinity, -Infinity]);
    const [[left, right], [top, bottom]] = [span("x"), span("y")];
    const room = (pixels) => Math.max(pixels - 2 * MARGIN, 1);
    const scale = Math.min(room(this.box.clientWidth) / (right - left), room(this.box.clientHeight) / (bottom - top), largest);
    return { x: (left + right) / 2, y: (top + bottom) / 2, scale };
  }

  go(where, fitted = false) {
    Object.assign(this, where, { fitted });
    this.moved();
  }

  fit() {
    if (this.whole.length) this.go(this.around(this.whole, LARGEST_FIT), true);
  }

  goTo(places) {
    this.go(this.around(places, Math.max(this.scale, LARGEST_FIT)));
  }

  // The place under `[dx, dy]`, in pixels from the centre, stays there.
  zoom(factor, [dx, dy] = [0, 0]) {
    const scale = Math.min(this.scale * factor, LARGEST);
    if (scale <= this.around(this.whole, LARGEST_FIT).scale) return this.fit();
    const shift = 1 / this.scale - 1 / scale;
    this.go({ x: this.x + dx * shift, y: this.y + dy * shift, scale });
  }

  pan(dx, dy) {
    this.go({ x: this.x - dx / this.scale, y: this.y - dy / this.scale });
  }

  offset({ clientX, clientY }) {
    const { x, y, width, height } = this.box.getBoundingClientRect();
    return [clientX - x - width / 2, clientY - y - height / 2];
  }

  // Until the map is clicked, the wheel scrolls the page as it does elsewhere.
  wheel(event) {
    if (document.activeElement !== this.box && !event.ctrlKey) return;
    event.preventDefault();
    this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.1 : 0.003)), this.offset(event));
  }

  drag(event) {
    const from = this.pointers.get(event.pointerId);
    if (!from) return;
    const to = this.offset(event);
    this.pointers.set(event.pointerId, to);
    const other = [...this.pointers.values()].find((one) => one !== to);
    const apart = (one) => Math.hypot(one[0] - other[0], one[1] - other[1]) || 1;
    if (other) this.zoom(apart(to) / apart(from), other);
    else this.pan(to[0] - from[0], to[1] - from[1]);
  }

  key(event) {
    const shift = { ArrowLeft: [STEP, 0], ArrowRight: [-STEP, 0], ArrowUp: [0, STEP], ArrowDown: [0, -STEP] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5, 0: 0 }[event.key];
    if ((!shift && factor === undefined) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    if (shift) this.pan(...shift);
    else this.zoom(factor);
  }
}
