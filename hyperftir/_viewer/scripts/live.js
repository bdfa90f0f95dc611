// The source of `hyperftir view`, which asks its server. The report has another, with the same members.

import { data, mapNamed, SQUARE, wavenumbers } from "./data.js";
import { nameOfBand, sum } from "./numbers.js";

const addressOf = (name, query) => `${name}?${new URLSearchParams({ ...query, slide: data.slide })}`;

async function ask(name, query = {}, body = null) {
  const response = await fetch(addressOf(name, query), { body, method: body ? "POST" : "GET" }).catch(() => {
    throw new Error("The server does not answer. Start hyperftir view again.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response;
}

let damaged = 0;
async function answers(name, query, body) {
  const response = await ask(name, query, body);
  const count = Number(response.headers.get("Damaged"));
  if (count !== damaged) source.onDamage();
  damaged = count;
  const listed = (key) => response.headers.get(key).split(",").map(Number);
  const [sizes, shares, previews] = ["Sizes", "Done", "Preview"].map(listed);
  const all = new Float32Array(await response.arrayBuffer());
  return sizes.map((size, i) => {
    const start = sum(sizes.slice(0, i));
    return { values: all.subarray(start, start + size), done: shares[i], isPreview: previews[i] > 0 };
  });
}

// A rough square comes with one value for each block of equal ones.
function atFullSize({ values, ...others }) {
  const side = Math.sqrt(values.length);
  const block = SQUARE / side;
  if (block === 1) return { values, ...others };
  const full = new Float32Array(SQUARE * SQUARE);
  for (let row = 0; row < SQUARE; row++) {
    const start = row * SQUARE;
    if (row % block) full.copyWithin(start, start - SQUARE, start);
    else for (let i = 0; i < SQUARE; i++) full[start + i] = values[(row / block) * side + Math.floor(i / block)];
  }
  return { values: full, ...others };
}

const answer = async (...request) => (await answers(...request))[0];

// What the page knows of a layer without asking
function knownOf(layer) {
  if (layer.startsWith("map:")) return mapNamed(layer.slice(4)) && {};
  return data.aboutFirstBand && layer === nameOfBand(data.firstBand) ? data.aboutFirstBand : null;
}

export const source = {
  sliderBands: wavenumbers,
  spectrumNote: data.isRaw ? "The exact values, worked out for these pixels." : "The stored values, in full.",
  meanNote: () => `${data.isMeanRough ? "A preview, of" : "Of"} ${data.sampled} pixels from across the image.`,
  overlay: () => addressOf("visible"),
  onDamage: () => {},
  // A layer's `units` and any `limits` of its own, or the `problem` with it
  layer: async (layer) => knownOf(layer) ?? (await ask("layer", { layer })).json(),
  // For squares at some [column, row], whose points stand for n x n pixels: each one's `values`, and the share of the
  // work on it that is `done`. The answer has the first of them, and as many more as there was time for.
  squares: async (layer, n, places) => (await answers("squares", { layer, n, at: places.join(" ") })).map(atFullSize),
  // The same for the mean spectrum of a box, with the `box` that was in fact used
  spectrum: async (box) => ({ box, ...(await answer("spectrum", { box })) }),
  // The same for an annotation's GeoJSON geometry, and for a row of a table
  annotation: (geometry) => answer("annotation", {}, JSON.stringify(geometry)),
  row: (table, row) => answer("row", { ...table, row }),
  // The same for the pixels in each of a map's classes, and for their mean spectra, one after the other
  classCounts: (map) => answer("class-counts", { map }),
  classSpectra: (map) => answer("class-spectra", { map }),
  hasClassSpectra: () => wavenumbers.length > 1,
  // The spectrum of a class of the map `data.examplesOf`, and of a user's file, in the form of the cube's own
  example: async (name) => (await answer("example", {}, name)).values,
  reference: async (file) => (await answer("reference", { name: file.name }, file)).values,
  // A table's `columns` and `boxes`, once it is past a `stage`. At stage 2 it is finished.
  table: async (table, stage) => (await ask("table", { ...table, stage })).json(),
  // The `mean` and the `deviation` of some exact spectra, to take the place of a preview's
  sample: async () => (await ask("sample")).json(),
  status: async () => (await ask("status")).json(),
};
