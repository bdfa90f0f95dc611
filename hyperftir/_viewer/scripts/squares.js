// A Leaflet layer of squares that hold values and not colours, so that contrast and readout need no new request.

import { source } from "source";
import { boundsOf } from "./boxes.js";
import { data, height, SQUARE, width } from "./data.js";
import { channelsOf } from "./numbers.js";
import { aspect, map, state, whole } from "./state.js";

// A layer's squares at the first few of these [column, row]. Each one's `channels` are the values of each of the
// layer's bands or maps, and `values` the first's.
async function squaresOf(layer, n, places) {
  const lists = await Promise.all(channelsOf(layer).map((each) => source.squares(each, n, places)));
  return places.slice(0, Math.min(...lists.map((list) => list.length))).map((_, i) => ({
    values: lists[0][i].values,
    channels: lists.map((list) => list[i].values),
    done: Math.min(...lists.map((list) => list[i].done)),
    isPreview: lists.some((list) => list[i].isPreview),
  }));
}

export const squareOf = async (layer, n, column, row) => (await squaresOf(layer, n, [[column, row]]))[0];

const image = new ImageData(SQUARE, SQUARE);
// Each channel has its `colours`: a value has the entry at (value - low) * scale in a `table` of four bytes each.
// The channels' colours add up, and a point that lacks any is clear.
export function paintSquare(canvas, channels, colours) {
  const pixels = new Uint32Array(image.data.buffer);
  colours.forEach(({ table, low, scale }, number) => {
    const values = channels[number];
    const last = table.length - 1;
    for (let i = 0; i < pixels.length; i++) {
      const at = (values[i] - low) * scale;
      const colour = !Number.isNaN(at) ? table[at < 0 ? 0 : at > last ? last : at | 0] : 0;
      pixels[i] = number ? pixels[i] && colour && pixels[i] | colour : colour;
    }
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// The zoom of the squares that are shown at a zoom of the view. A point takes from 0.9 to 1.8 of the screen's.
const levelAt = (zoom) => Math.max(map.getMinZoom(), Math.min(0, Math.floor(zoom + 0.15)));

// Only a few requests are under way at once, and only for squares that are in view. So none ever waits in a queue.
const [AT_ONCE, AT_ONCE_IF_SLOW] = [3, 4];
// Milliseconds for which a disk counts as slow, once a request has left first pictures undone
const SLOW_FOR = 10_000;
// Milliseconds for which the classes over a layer let it sharpen first
const CLASSES_WAIT = 250;
const MOST_IN_A_REQUEST = 32;

const Squares = L.GridLayer.extend({
  options: { minZoom: -20, keepBuffer: 1, updateWhenIdle: false, updateInterval: 80 },

  initialize(options) {
    L.GridLayer.prototype.initialize.call(this, options);
    Object.assign(this, {
      squares: new Set(),
      layer: null,
      underWay: 0,
      slowUntil: 0,
      blankSince: null,
      version: 0,
      colours: [],
    });
    this.on("tileunload", (event) => this.squares.delete(event.tile.square));
  },

  // Leaflet would drop every square at a jump, even those that stay in view.
  getEvents() {
    const { viewprereset, ...others } = L.GridLayer.prototype.getEvents.call(this);
    return others;
  },

  // Leaflet would take the nearest level, and so skip up to half of its points, and the small particles in them.
  _setView(centre, zoom, ...rest) {
    this.level = levelAt(zoom);
    L.GridLayer.prototype._setView.call(this, centre, zoom, ...rest);
  },

  // Leaflet would fade in again the squares that have just come.
  _updateOpacity() {
    if (this._container) this._container.style.opacity = this.options.opacity;
  },

  _clampZoom() {
    return this.level ?? 0;
  },

  createTile({ x, y, z }, ready) {
    const canvas = Object.assign(document.createElement("canvas"), { width: SQUARE, height: SQUARE });
    canvas.square = { canvas, n: 2 ** -z, column: x, row: y, ready, layer: null, done: 0, turns: 0, askedFor: null };
    this.squares.add(canvas.square);
    queueMicrotask(() => this.ask());
    return canvas;
  },

  show(layer) {
    this.layer = layer;
    for (const square of this.squares) square.turns = 0;
    this.ask();
  },

  // The data have changed, so every square is asked for again. Each keeps its picture until then.
  renew() {
    this.version++;
    for (const square of this.squares) square.done = 0;
    this.show(this.layer);
  },

  inView() {
    if (!this._map) return [];
    const bounds = this._map.getBounds();
    const n = 2 ** -levelAt(this._map.getZoom());
    const side = n * SQUARE;
    return [...this.squares].filter(
      (square) => square.n === n && bounds.overlaps(boundsOf([square.column * side, square.row * side, side, side])),
    );
  },

  unfinished() {
    return this.inView().filter((square) => square.layer !== this.layer || square.done < 1);
  },

  blank() {
    return this.unfinished().filter((square) => square.layer !== this.layer || square.done < 0.5);
  },

  // Each square gets a first picture before any gets a sharper one.
  ask() {
    const waiting = this.layer === null ? [] : this.unfinished();
    const blank = this.layer === null ? [] : this.blank();
    this.blankSince = blank.length ? (this.blankSince ?? performance.now()) : null;
    const next = (blank.length ? blank : waiting).filter((square) => square.askedFor !== this.layer);
    next.sort((a, b) => a.turns - b.turns);
    const count = Math.min(next.length, this.requestsToMake(blank));
    for (let i = 0; i < count; i++)
      this.load(next.filter((_, at) => at % count === i).slice(0, MOST_IN_A_REQUEST), this.layer);
    this.fire("progress", { isFinished: !waiting.length, isDrawn: !blank.length });
  },

  // A request costs more than a store's first picture of a square does, so one asks for them all, unless that proves
  // slow. Other work is shared out, to keep cores and disks busy. Sharpening leaves room for the next first picture.
  requestsToMake(blank) {
    // The classes over a layer give way to it. If it is slow to sharpen, their first pictures go in between.
    if (this !== squares && squares.unfinished().length) {
      const isDue = blank.length > 0 && performance.now() - this.blankSince > CLASSES_WAIT;
      return Number(isDue && !squares.blank().length && !this.underWay);
    }
    // The server has begun on raw files' very first picture by itself.
    const isSlow = (data.isRaw && state.hasAPicture) || performance.now() < this.slowUntil;
    const room = (isSlow ? AT_ONCE_IF_SLOW : AT_ONCE) - this.underWay;
    if (!blank.length) return room - 1;
    return isSlow ? room : Math.min(1, room);
  },

  async load(asked, layer) {
    for (const square of asked) square.askedFor = layer;
    this.underWay++;
    const { version } = this;
    const places = asked.map(({ column, row }) => [column, row]);
    const answers = await squaresOf(layer, asked[0].n, places).catch((error) => {
      this.fire("problem", { error });
      const values = new Float32Array(SQUARE * SQUARE).fill(NaN);
      return [{ values, channels: channelsOf(layer).map(() => values), done: 1, isPreview: false }];
    });
    for (const square of asked) if (square.askedFor === layer) square.askedFor = null;
    this.underWay--;
    if (layer === this.layer && version === this.version) {
      const answered = answers.map((answer, i) =>
        Object.assign(asked[i], answer, { layer, turns: asked[i].turns + 1 }),
      );
      if (asked.some((square) => square.layer !== layer || square.done < 0.5))
        this.slowUntil = performance.now() + SLOW_FOR;
      const { colours } = this;
      this.fire("values");
      for (const square of answered) {
        // New colours have painted every square.
        if (colours === this.colours) this.paint(square);
        square.ready?.(null, square.canvas);
        square.ready = null;
      }
    }
    squares.ask();
    squaresOver.ask();
  },

  // Takes the `colours` of paintSquare
  recolour(colours) {
    const earlier = this.colours;
    const isSame = (own, i) => ["table", "low", "scale"].every((key) => own[key] === earlier[i]?.[key]);
    if (colours.length === earlier.length && colours.every(isSame)) return;
    this.colours = colours;
    for (const square of this.squares) this.paint(square);
    this.fire("recoloured");
  },

  paint({ canvas, channels, layer }) {
    if (layer === this.layer && channels) paintSquare(canvas, channels, this.colours);
  },

  // Some of a channel's values that are in view
  sample(channel = 0) {
    const shown = this.inView().filter((square) => square.layer === this.layer);
    const bounds = this._map.getBounds();
    const found = [];
    const step = width * height < 2 ** 14 ? 1 : 10 * shown.length + 7;
    for (const { channels, n, column, row } of shown) {
      const values = channels[channel];
      for (let i = 0; i < values.length; i += step) {
        const x = (column * SQUARE + (i % SQUARE) + 0.5) * n;
        const y = (row * SQUARE + Math.floor(i / SQUARE) + 0.5) * n;
        const isInside = x > bounds.getWest() && x < bounds.getEast() && y > bounds.getSouth() && y < bounds.getNorth();
        if (isInside && Number.isFinite(values[i])) found.push(values[i]);
      }
    }
    return found;
  },

  // Each channel's `values` at a pixel, and whether they `areExact`. Nothing while its square has not come.
  at(x, y) {
    for (const { channels, n, column, row, layer, done } of this.inView()) {
      const across = Math.floor(x / n) - column * SQUARE;
      const down = Math.floor(y / n) - row * SQUARE;
      if (layer === this.layer && across >= 0 && across < SQUARE && down >= 0 && down < SQUARE) {
        return { values: channels.map((each) => each[down * SQUARE + across]), areExact: n === 1 && done === 1 };
      }
    }
    return null;
  },
});

const newSquares = (options) => new Squares({ bounds: whole, tileSize: L.point(SQUARE, SQUARE * aspect), ...options });

// Those of the layer, and those of any class map over it
export const squares = newSquares({ zIndex: 1 });
export const squaresOver = newSquares({ zIndex: 3 });

// Calls a function once all squares in view have a picture, and the screen shows that
export function whenDrawn(work) {
  const check = ({ isDrawn }) => {
    if (!(isDrawn && squares.layer && squares.inView().length)) return;
    squares.off("progress", check);
    requestAnimationFrame(() => setTimeout(work));
  };
  squares.on("progress", check);
  if (squares._map) squares.ask();
}
