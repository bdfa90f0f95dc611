// The chosen place and the pinned ones: their marks in the image, their spectra, and the file of those.

import { source } from "source";
import { boundsOf, cover } from "./boxes.js";
import { byId, data, mapNamed, SQUARE, unpack, wavenumbers } from "./data.js";
import { download, make, opensAFile, toned } from "./elements.js";
import { channelsOf, nameOfBand, nearest, termsOf } from "./numbers.js";
import { plot } from "./plots.js";
import { squareOf, whenDrawn } from "./squares.js";
import { map, places, remember, showProblem, state } from "./state.js";
import { fittedTo, treatments } from "./treatments.js";

export const [mean, deviation] = [data.mean, data.deviation].map((text) => unpack(text, Float32Array));
const PIN_COLOURS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#332288", "#56b4e9", "#882255", "#999933"];
export const CHOSEN_COLOUR = "#1f5fa8";
const EXAMPLE_COLOUR = "#c42a2a";
const REFERENCE_COLOUR = "#1c2330";
export const allPlaces = () => [...places.pins, places.chosen].filter(Boolean);
const isOnePixel = ([, , across, down]) => across * down === 1;
const keyOf = (place) => `${place.box} ${place.title}`;

// layers.js listens for this.
const chooseLayer = (layer) => map.fire("bandchosen", { layer });

export function positionOf([x, y, across, down]) {
  const pixels = isOnePixel([x, y, across, down])
    ? `x ${x}, y ${y}`
    : `x ${x}–${x + across - 1}, y ${y}–${y + down - 1}`;
  const centre = [x + across / 2, y + down / 2].map((at, axis) =>
    Math.round(data.corner[axis] + at * data.pixelSize[axis]),
  );
  return data.unit === "µm" ? `${pixels} (${centre[0]} µm, ${centre[1]} µm)` : pixels;
}

// The library's entry that a place is matched with: a region's own, or that of a single pixel
async function exampleFor({ box, title, entry }) {
  const classes = mapNamed(data.examplesOf)?.classes ?? [];
  let found = entry;
  if (!title && isOnePixel(box) && classes.length) {
    const [column, row] = box.map((at) => Math.floor(at / SQUARE));
    let square;
    do square = await squareOf(`map:${data.examplesOf}`, 1, column, row);
    while (square.done < 1);
    found = classes.find(([value]) => value === square.values[(box[1] % SQUARE) * SQUARE + (box[0] % SQUARE)])?.[1];
  }
  const values = found && (await source.example(found));
  return values ? { title: found, values, colour: EXAMPLE_COLOUR } : null;
}

// A place is a `box`. A region has a `title` too, the way to `ask` for its spectrum, and any library's `entry`.
// A large one takes a while, and shows its mean so far meanwhile. Work on it ends when it is removed.
function newPlace(given, colour) {
  const { box, title, entry, isMarked = true, ask = () => source.spectrum(box) } = given.box ? given : { box: given };
  const place = { box, title, entry, isMarked, ask, colour, values: null, done: 0, mark: cover(box, "spot") };
  if (isMarked) toned(place.mark.addTo(map).getElement(), colour);
  (async () => {
    do {
      Object.assign(place, wavenumbers.length ? await ask() : { done: 1 });
      place.mark.setBounds(boundsOf(place.box));
      showSpectra();
    } while (place.done < 1 && allPlaces().includes(place));
    if (!wavenumbers.length || place !== places.chosen) return;
    place.example = await exampleFor(place);
    if (place.example) showSpectra();
  })().catch(showProblem);
  return place;
}

// Takes a box, or a region. One that the page chooses `byItself` leaves the rest as it is.
export function choosePlace(given, { byItself = false } = {}) {
  places.chosen?.mark.remove();
  places.chosen = given && (wavenumbers.length || given.title) ? newPlace(given, CHOSEN_COLOUR) : null;
  if (!byItself) map.fire("placechosen");
  remember();
}

export function setPins(given) {
  for (const pin of places.pins) pin.mark.remove();
  places.pins = given
    .slice(0, wavenumbers.length ? 32 : 0)
    .map((each, i) => newPlace(each, PIN_COLOURS[i % PIN_COLOURS.length]));
  remember();
  showSpectra();
}

// The chosen place is left out if it is pinned too.
export const distinctPlaces = () =>
  allPlaces().filter((place, i, all) => all.findIndex((other) => keyOf(other) === keyOf(place)) === i);

// A raw measurement's page comes with the mean of a preview.
export async function showExactMean() {
  const { soundRange, sampled, ...found } = await source.sample();
  mean.set(unpack(found.mean, Float32Array));
  deviation.set(unpack(found.deviation, Float32Array));
  Object.assign(data, { soundRange, sampled, isMeanRough: false });
  showSpectra();
}

function showKey(laidOver) {
  const items = [...places.pins, ...laidOver].map((each) => {
    const words = each.title ?? positionOf(each.box);
    const item = toned(make("li", {}, laidOver.includes(each) ? `${words}, scaled` : words), each.colour);
    const remove = () => {
      if (each === places.reference) places.reference = null;
      setPins(places.pins.filter((other) => other !== each));
    };
    if (each !== places.chosen?.example)
      item.append(make("button", { textContent: "×", ariaLabel: `Remove ${words}`, onclick: remove }));
    return item;
  });
  byId("pins").replaceChildren(...items);
}

export function showSpectra() {
  if (!wavenumbers.length) return;
  byId("mean-note").textContent = source.meanNote();
  const { chosen, classes, reference } = places;
  const terms = channelsOf(state.layer).flatMap((each) => (each.startsWith("map:") ? [] : termsOf(each)));
  const range = state.range ?? [wavenumbers[0], wavenumbers.at(-1)];
  const treatment = treatments[byId("treatment").value];
  const view = {
    title: data.quantity,
    range,
    cursors: terms.flat(),
    areas: terms.filter((term) => term.length > 1),
    onBand: (at) => chooseLayer(nameOfBand(source.sliderBands[nearest(source.sliderBands, at)])),
    onRange: (range, isForAnArea) => {
      if (isForAnArea) return chooseLayer(range.map(nameOfBand).join(":"));
      state.range = range;
      remember();
      showSpectra();
    },
  };
  const own = classes.length ? classes : distinctPlaces().filter((place) => place.values);
  const others = own.length ? [!classes.length && chosen?.example, reference].filter(Boolean) : [];
  const laidOver = others.map((each) => ({
    ...each,
    values: fittedTo(own.at(-1).values, each.values),
    isLaidOver: true,
  }));
  const traces = [...laidOver, ...own].map((each) => ({ ...each, values: treatment.apply(each.values, range) }));
  const isShaded = !classes.length && treatment !== treatments.derivative;
  plot(byId("spectrum"), traces, { ...view, title: treatment.title(data.quantity), areas: isShaded ? view.areas : [] });
  // The mean's plot would hold up the first picture.
  if (state.hasAPicture && !byId("mean-panel").hidden)
    plot(byId("mean"), [{ values: mean, spread: deviation, colour: CHOSEN_COLOUR }], view);
  showKey(others);
  const shown = classes[0] ?? chosen;
  byId("pin").disabled = !chosen || classes.length > 0;
  byId("save").disabled = !own.length || [...classes, ...allPlaces()].some((place) => place.done < 1);
  byId("region").textContent =
    shown?.box && !shown.title && !isOnePixel(shown.box) ? `--region ${shown.box.join(" ")}` : "";
  if (!shown?.values) return byId("position").replaceChildren();
  const words = classes.length ? "each class" : (shown.title ?? positionOf(shown.box));
  const share = shown.done < 1 ? `, ${Math.floor(100 * shown.done)}% so far` : "";
  byId("position").textContent = `${shown.title || !isOnePixel(shown.box) ? "mean of " : ""}${words}${share}`;
}

// Nine digits give back every float32 exactly. A spreadsheet must take a name for nothing but text.
function saveSpectra() {
  const saved = places.classes.length ? places.classes : distinctPlaces();
  const titles = saved.map(({ box, title }) => {
    if (title) return `"${title.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
    return isOnePixel(box) ? `x${box[0]}_y${box[1]}` : `mean_x${box[0]}_y${box[1]}_${box[2]}x${box[3]}`;
  });
  const cell = (value) => (Number.isFinite(value) ? String(Number(value.toPrecision(9))) : "nan");
  const rows = Array.from(wavenumbers, (at, band) => [at, ...saved.map((place) => place.values[band])].map(cell));
  // Without its mark of UTF-8, Excel would misread names in other scripts.
  const mark = /[^ -~]/.test(titles) ? "\ufeff" : "";
  download(
    new Blob([mark, [["wavenumber", ...titles], ...rows].join("\n"), "\n"], { type: "text/csv" }),
    "spectra.csv",
  );
}

async function layOver(file) {
  if (file.size > 2 ** 23) throw new Error(`${file.name}: is over the limit of 8 MB for one spectrum. Check the file.`);
  places.reference = { title: file.name, values: await source.reference(file), colour: REFERENCE_COLOUR };
  showProblem(null);
  showSpectra();
}

export function setUpSpectra() {
  byId("spectrum-note").textContent = source.spectrumNote;
  byId("pin").onclick = () => setPins(distinctPlaces());
  byId("save").onclick = saveSpectra;
  byId("treatment").onchange = () => {
    remember();
    showSpectra();
  };
  byId("reference").hidden = !source.reference;
  opensAFile(byId("reference"), "", (file) => layOver(file).catch(showProblem));
  const resized = new ResizeObserver(showSpectra);
  for (const id of ["spectrum", "mean"]) resized.observe(byId(id));
  whenDrawn(() => {
    state.hasAPicture = true;
    showSpectra();
  });
}
