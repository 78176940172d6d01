// The scene on a canvas: three bands under the clusters' colours, with zoom and pan.

const NO_CLUSTER = 65535;
const OPAQUE = 0xff000000;
const DRAG_PIXELS = 4;

/** A colour as one of a canvas's little-endian pixels. */
export const pixel = (red, green, blue) => (255 << 24 | blue << 16 | green << 8 | red) >>> 0;

export class Picture {
  /** `index` has each pixel's cluster. `pick` is called with the one that was clicked, or null. */
  constructor(stage, canvas, width, height, index, pick) {
    Object.assign(canvas, { width, height });
    Object.assign(this, { stage, canvas, index });
    this.frame = new ImageData(width, height);
    this.base = new Uint32Array(index.length);
    this.colours = new Uint32Array(NO_CLUSTER + 1);
    this.selected = new Uint8Array(NO_CLUSTER + 1);
    this.fit();
    this.listen(pick);
  }

  setBands([red, green, blue]) {
    for (let at = 0; at < this.base.length; at++) {
      this.base[at] = this.index[at] === NO_CLUSTER ? 0 : pixel(red[at], green[at], blue[at]);
    }
    this.redraw();
  }

  /** Draws `colours` (0 for none) and `selected`, once for however many calls in a frame. */
  redraw() {
    this.waiting ||= requestAnimationFrame(() => {
      const { index, base, colours, selected } = this;
      const out = new Uint32Array(this.frame.data.buffer);
      // Mostly magenta, so that what lies under the selection still shows.
      const tint = pixel(192, 0, 192), dimmed = this.dimmed;
      for (let at = 0; at < out.length; at++) {
        const shown = colours[index[at]] || (dimmed ? base[at] >>> 1 & 0x7f7f7f | base[at] & OPAQUE : base[at]);
        out[at] = selected[index[at]] ? (shown >>> 2 & 0x3f3f3f) + tint : shown;
      }
      this.canvas.getContext("2d").putImageData(this.frame, 0, 0);
      this.waiting = 0;
    });
  }

  place(left, top, scale) {
    Object.assign(this, { left, top, scale });
    this.canvas.style.transform = `translate(${left}px, ${top}px) scale(${scale})`;
  }

  fit() {
    const { clientWidth, clientHeight } = this.stage, { width, height } = this.canvas;
    const scale = this.least = Math.min(clientWidth / width, clientHeight / height);
    this.place((clientWidth - width * scale) / 2, (clientHeight - height * scale) / 2, scale);
  }

  zoom(factor, x = this.stage.clientWidth / 2, y = this.stage.clientHeight / 2) {
    const scale = Math.max(this.least / 2, Math.min(this.scale * factor, 64)), by = scale / this.scale;
    this.place(x - (x - this.left) * by, y - (y - this.top) * by, scale);
  }

  clusterAt(x, y) {
    const col = Math.floor((x - this.left) / this.scale), row = Math.floor((y - this.top) / this.scale);
    const { width, height } = this.canvas;
    if (col < 0 || row < 0 || col >= width || row >= height) return null;
    const cluster = this.index[row * width + col];
    return cluster === NO_CLUSTER ? null : cluster;
  }

  // The stage is at the window's corner, so the window's coordinates are its own.
  listen(pick) {
    let press = null;
    this.stage.onpointerdown = event => {
      if (event.button) return;
      press = { x: event.clientX, y: event.clientY, left: this.left, top: this.top };
      this.stage.setPointerCapture(event.pointerId);
    };
    this.stage.onpointermove = event => {
      if (!press) return;
      const across = event.clientX - press.x, down = event.clientY - press.y;
      press.dragged ||= Math.hypot(across, down) > DRAG_PIXELS;
      if (press.dragged) this.place(press.left + across, press.top + down, this.scale);
    };
    this.stage.onpointerup = event => {
      if (press && !press.dragged) pick(this.clusterAt(event.clientX, event.clientY));
      press = null;
    };
    this.stage.onpointercancel = () => { press = null; };
    this.stage.addEventListener("wheel", event => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.clientX, event.clientY);
    }, { passive: false });
  }
}
