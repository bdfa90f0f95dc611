// The report's source, which reads the previews that the page holds. Its members are those of live.js.

import { data, height, mapNamed, SQUARE, unpack, wavenumbers, width } from "./data.js";
import { clamp, limitsOf, nearest, sum, termsOf } from "./numbers.js";
import { boxOf, ringsOf } from "./polygons.js";

const scales = unpack(data.spectraScales, Float32Array);
const codes = unpack(data.spectra, Uint16Array);
const mask = unpack(data.mask, Uint8Array);
const step = (wavenumbers.at(-1) - wavenumbers[0]) / wavenumbers.length;
const rowSpectra = unpack(data.table?.spectra ?? "", Float32Array);
const planes = new Map();
const meanOf = (side) => (side > 1 ? `the mean of ${side} × ${side} pixels` : "one pixel");

function valueAt(cell, band) {
  const code = codes[cell * wavenumbers.length + band];
  const low = scales[2 * cell];
  const high = scales[2 * cell + 1];
  return code === 65535 ? NaN : low + (code / 65534) * (high - low);
}

// The weights of the two bands between which a wavenumber lies. One that only rounding moved off a band is that band.
function interpolating(at) {
  const band = nearest(wavenumbers, at);
  const other = band + Math.sign(at - wavenumbers[band]);
  if (Math.abs(at - wavenumbers[band]) < 1e-3 || wavenumbers[other] === undefined) return [[band, 1]];
  const share = (at - wavenumbers[band]) / (wavenumbers[other] - wavenumbers[band]);
  return [
    [band, 1 - share],
    [other, share],
  ];
}

// Pairs of a band and its weight, as `band_map` has them: for a height, or for the area above a straight baseline
function weightsOf(term) {
  const [low, high] = term.map((at) => clamp(at, wavenumbers[0], wavenumbers.at(-1)));
  if (high === undefined) return interpolating(low);
  const points = [low, ...wavenumbers.filter((at) => at > low && at < high), high];
  return points.flatMap((at, i) => {
    const isAnEnd = i === 0 || i === points.length - 1;
    const weight = ((points[i + 1] ?? at) - (points[i - 1] ?? at) - (isAnEnd ? high - low : 0)) / 2;
    return interpolating(at).map(([band, share]) => [band, share * weight]);
  });
}

// The reduced cube has every band in 16 bits. The pictures have some bands in 8 bits, and may be sharper.
function fromSpectra(term) {
  const weights = weightsOf(term);
  const [across, down] = data.spectraSize;
  const values = Float32Array.from({ length: across * down }, (_, cell) =>
    weights.reduce((sum, [band, weight]) => sum + weight * valueAt(cell, band), 0),
  );
  return { values, size: data.spectraSize, binning: data.spectraBinning, limits: limitsOf(values) };
}

async function decoded(uri, [across, down], toValue) {
  const picture = new Image();
  await new Promise((resolve) => Object.assign(picture, { onload: resolve, src: uri }));
  const context = Object.assign(document.createElement("canvas"), { width: across, height: down }).getContext("2d");
  context.drawImage(picture, 0, 0, across, down);
  const levels = context.getImageData(0, 0, across, down).data;
  return Float32Array.from({ length: across * down }, (_, i) => toValue(levels[4 * i], i));
}

async function fromPicture(index) {
  const limits = data.imageScales[index];
  const values = await decoded(data.images[index], data.imageSize, (level, i) =>
    (mask[i >> 3] >> (7 - (i & 7))) & 1 ? NaN : limits[0] + (level / 255) * (limits[1] - limits[0]),
  );
  return { values, size: data.imageSize, binning: data.imageBinning, limits };
}

// A band's place among the pictures, or -1
const pictureOf = (band) => data.sliderBands.indexOf(wavenumbers[band]);

async function fromPictures(term) {
  const weights = weightsOf(term);
  const pictures = await Promise.all(weights.map(([band]) => fromPicture(pictureOf(band))));
  if (pictures.length === 1) return pictures[0];
  const values = pictures[0].values.map((_, i) =>
    weights.reduce((sum, [, weight], n) => sum + weight * pictures[n].values[i], 0),
  );
  return { ...pictures[0], values, limits: limitsOf(values) };
}

async function planeOf(layer) {
  const own = data.maps.find((each) => layer === `map:${each.name}`);
  if (own) {
    const { picture, size, binning, classes, limits } = own;
    const toValue = limits
      ? (level) => (level < 255 ? limits[0] + (level / 254) * (limits[1] - limits[0]) : NaN)
      : (place) => (place < 255 ? classes[place][0] : -1);
    return { size, binning, limits, values: await decoded(picture, size, toValue) };
  }
  if (layer.startsWith("map:")) return null;
  const terms = termsOf(layer);
  const isWithin = (at) => at >= wavenumbers[0] - step - 1 && at <= wavenumbers.at(-1) + step + 1;
  const isSound = (term) => term.length <= 2 && term.every(isWithin) && term[0] !== term[1];
  if (terms.length > 2 || !terms.every(isSound)) return null;
  const arePictures =
    data.imageBinning < data.spectraBinning &&
    terms.every((term) => term.length === 1 && weightsOf(term).every(([band]) => pictureOf(band) >= 0));
  const [first, second] = await Promise.all(terms.map(arePictures ? fromPictures : fromSpectra));
  if (!second) return first;
  // Where the second band is all but absent, the ratio is noise.
  const least = 0.05 * Math.max(...second.limits.map(Math.abs));
  const values = first.values.map((value, i) => (Math.abs(second.values[i]) > least ? value / second.values[i] : NaN));
  return { ...first, values, limits: limitsOf(values), isRatio: true };
}

function plane(layer) {
  if (!planes.has(layer)) planes.set(layer, planeOf(layer));
  if (planes.size > 8) planes.delete(planes.keys().next().value);
  return planes.get(layer);
}

// The columns and rows of the reduced cube that a box touches
function cellsIn([x, y, across, down]) {
  const [columns, rows] = [
    [x, x + across],
    [y, y + down],
  ].map(([first, end], axis) =>
    [...Array(data.spectraSize[axis]).keys()].filter(
      (at) => (at + 1) * data.spectraBinning > first && at * data.spectraBinning < end,
    ),
  );
  return rows.flatMap((row) => columns.map((column) => [column, row]));
}

const meanOfCells = (cells) =>
  Float32Array.from(wavenumbers, (_, band) => {
    const known = cells
      .map(([column, row]) => valueAt(row * data.spectraSize[0] + column, band))
      .filter(Number.isFinite);
    return sum(known) / known.length;
  });

export const source = {
  sliderBands: data.sliderBands,
  spectrumNote: `From a reduced cube, whose points are each ${meanOf(data.spectraBinning)}. hyperftir view shows every pixel in full.`,
  meanNote: () => "Over every pixel that has data.",
  overlay: () => document.querySelector("img.smooth").src,
  status: async () => ({ built: 1, faults: data.faults }),

  async layer(layer) {
    const found = await plane(layer);
    if (!found)
      return {
        problem: "Give a height such as 1655, an area such as 1600:1700, or a ratio of two, within the spectrum.",
      };
    const sharper = found.binning > data.imageBinning ? " The slider's bands are sharper." : "";
    const grey = found.isRatio ? " Where the second band is all but absent, there is no ratio." : "";
    const point = meanOf(found.binning).replace("mean", found.limits ? "mean" : "commonest class");
    return { limits: found.limits, isRough: true, note: `A preview: each point is ${point}.${sharper}${grey}` };
  },

  async squares(layer, n, places) {
    const { values, size, binning } = await plane(layer);
    return places.map(([column, row]) => {
      const square = new Float32Array(SQUARE * SQUARE).map((_, i) => {
        const x = (column * SQUARE + (i % SQUARE)) * n;
        const y = (row * SQUARE + Math.floor(i / SQUARE)) * n;
        return x < width && y < height ? values[Math.floor(y / binning) * size[0] + Math.floor(x / binning)] : NaN;
      });
      return { values: square, done: 1 };
    });
  },

  async spectrum([x, y, across, down]) {
    const n = data.spectraBinning;
    const [left, top] = [x, y].map((at) => Math.floor(at / n));
    const [right, bottom] = [x + across, y + down].map((at) => Math.ceil(at / n));
    const box = [left * n, top * n, Math.min(right * n, width) - left * n, Math.min(bottom * n, height) - top * n];
    return { values: meanOfCells(cellsIn(box)), done: 1, box };
  },

  async annotation(geometry) {
    const outline = new Path2D(ringsOf(geometry).reduce((path, ring) => `${path}M${ring.join("L")}Z`, ""));
    const context = document.createElement("canvas").getContext("2d");
    const around = cellsIn(boxOf(geometry));
    const centreOf = (cell) => cell.map((at) => (at + 0.5) * data.spectraBinning);
    const inside = around.filter((cell) => context.isPointInPath(outline, ...centreOf(cell), "evenodd"));
    return { values: meanOfCells(inside.length ? inside : around), done: 1 };
  },

  // Only the largest particles have their own spectra in the page.
  async row(_table, row) {
    const values = rowSpectra.subarray(row * wavenumbers.length, (row + 1) * wavenumbers.length);
    return values.length ? { values, done: 1 } : source.spectrum(data.table.boxes.slice(4 * row, 4 * row + 4));
  },

  classCounts: async (name) => ({ values: mapNamed(name).counts, done: 1 }),
  classSpectra: async (name) => ({ values: unpack(mapNamed(name).means, Float32Array), done: 1 }),
  hasClassSpectra: (name) => Boolean(mapNamed(name).means),
  example: async (name) =>
    Object.hasOwn(data.table?.examples ?? {}, name) ? unpack(data.table.examples[name], Float32Array) : null,
  table: data.table && (async () => data.table),
};
