// The band image, and what is chosen in it.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const unpack = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);

const [wavenumbers, mean, deviation, spectraScales] =
  ["wavenumbers", "mean", "deviation", "spectraScales"].map((name) => unpack(data[name], Float32Array));
const spectra = unpack(data.spectra, Uint16Array);
const mask = unpack(data.mask, Uint8Array);
const [width, height] = data.size;
const lastImage = data.images.length - 1;
const field = data.size.map((pixels, axis) => pixels * data.pixelSize[axis]);
// `corner` is that of the part in view, as a share of the whole. `plane` is what the canvas shows.
const state = {
  wavenumber: data.imageWavenumbers[data.firstImage], denominator: null, plane: null, range: null,
  cell: data.spectraSize.map((size) => size >> 1), zoom: 1, corner: [0, 0], request: 0,
};

function spectrumValue(cell, band) {
  const code = spectra[cell * wavenumbers.length + band], low = spectraScales[2 * cell], high = spectraScales[2 * cell + 1];
  return code === 65535 ? NaN : low + (code / 65534) * (high - low);
}

function chosenSpectrum() {
  return wavenumbers.map((_, band) => spectrumValue(state.cell[1] * data.spectraSize[0] + state.cell[0], band));
}

function positionOf(x, y) {
  const along = (axis, pixels) => `${Math.floor(data.corner[axis] + pixels * data.pixelSize[axis] + (data.unit === "µm" ? 0.5 : 0))} ${data.unit}`;
  return `x ${along(0, x)}, y ${along(1, y)}`;
}

const percent = (part, whole = 1) => `${(100 * part) / whole}%`;

function showSpectra() {
  const binning = data.spectraBinning;
  const [x, y] = state.cell.map((index) => index * binning);
  const [across, down] = [Math.min(binning, width - x), Math.min(binning, height - y)];
  Object.assign(byId("spot").style, { left: percent(x, width), top: percent(y, height), width: percent(across, width), height: percent(down, height) });
  byId("position").textContent = positionOf(x + across / 2, y + down / 2);
  const view = {
    range: state.range ?? [wavenumbers[0], wavenumbers.at(-1)],
    cursors: state.plane?.wavenumbers ?? [],
    quantity: data.quantity,
    onBand: (at) => choose(data.imageWavenumbers[nearest(data.imageWavenumbers, at)]),
    onRange: (range) => {
      state.range = range;
      showSpectra();
    },
  };
  plot(byId("spectrum"), wavenumbers, chosenSpectrum(), null, view);
  plot(byId("mean"), wavenumbers, mean, deviation, view);
}

function limits(values) {
  const known = values.filter(Number.isFinite).sort();
  const [low, high] = known.length ? [0.005, 0.995].map((share) => known[Math.round(share * (known.length - 1))]) : [0, 1];
  return [low, high > low ? high : low + Math.max(Math.abs(low) * 1e-3, 1e-9)];
}

// The reduced cube has every band in 16 bits. The pictures have some bands in 8 bits, and may be sharper.
function fromSpectra(wavenumber) {
  const band = nearest(wavenumbers, wavenumber), [across, down] = data.spectraSize;
  const values = Float32Array.from({ length: across * down }, (_, cell) => spectrumValue(cell, band));
  return { values, size: data.spectraSize, binning: data.spectraBinning, scale: limits(values), wavenumbers: [wavenumbers[band]] };
}

async function fromPicture(index) {
  const picture = new Image(), [across, down] = data.imageSize, scale = data.imageScales[index];
  await new Promise((resolve) => Object.assign(picture, { onload: resolve, src: data.images[index] }));
  const context = Object.assign(document.createElement("canvas"), { width: across, height: down }).getContext("2d");
  context.drawImage(picture, 0, 0, across, down);
  const levels = context.getImageData(0, 0, across, down).data;
  const values = Float32Array.from({ length: across * down }, (_, i) =>
    (mask[i >> 3] >> (7 - (i & 7))) & 1 ? NaN : scale[0] + (levels[4 * i] / 255) * (scale[1] - scale[0]));
  return { values, size: data.imageSize, binning: data.imageBinning, scale, wavenumbers: [data.imageWavenumbers[index]], isRough: true };
}

async function planeOf(wanted) {
  const pictures = wanted.map((at) => nearest(data.imageWavenumbers, at));
  const step = (wavenumbers.at(-1) - wavenumbers[0]) / wavenumbers.length;
  const arePictures = data.imageBinning < data.spectraBinning &&
    pictures.every((index, i) => Math.abs(data.imageWavenumbers[index] - wanted[i]) <= Math.max(step, 2));
  const [first, second] = arePictures ? await Promise.all(pictures.map(fromPicture)) : wanted.map(fromSpectra);
  if (!second) return first;
  // Where the second band is all but absent, the ratio is noise.
  const least = 0.05 * Math.max(...second.scale.map(Math.abs));
  const values = first.values.map((value, i) => (Math.abs(second.values[i]) > least ? value / second.values[i] : NaN));
  return { ...first, values, scale: limits(values), wavenumbers: [...first.wavenumbers, ...second.wavenumbers] };
}

const square = (side) => (side > 1 ? `the mean of ${side} × ${side} pixels` : "one pixel");

async function showImage() {
  const request = ++state.request, plane = await planeOf([state.wavenumber, state.denominator].filter((at) => at !== null));
  if (request !== state.request) return;
  state.plane = plane;
  const canvas = byId("image"), [low, high] = plane.scale, pixels = new ImageData(...plane.size);
  plane.values.forEach((value, i) => {
    const colour = Number.isFinite(value) ? data.palette[clamp(Math.round((255 * (value - low)) / (high - low)), 0, 255)] : data.noData;
    pixels.data.set([...colour, 255], 4 * i);
  });
  [canvas.width, canvas.height] = plane.size;
  // The last row and column of bins may reach past the image's edge.
  Object.assign(canvas.style, { width: percent(canvas.width * plane.binning, width), height: percent(canvas.height * plane.binning, height) });
  canvas.getContext("2d", { willReadFrequently: true }).putImageData(pixels, 0, 0);
  [byId("low").textContent, byId("high").textContent] = plane.scale.map(short);
  const isRatio = plane.wavenumbers.length > 1, bands = plane.wavenumbers.map((at) => at.toFixed(1)).join(" / ");
  byId("band").textContent = `${data.quantity} ${isRatio ? "ratio" : "at"} ${bands} cm⁻¹`;
  byId("slider").value = lastImage - nearest(data.imageWavenumbers, state.wavenumber);
  const sharper = plane.binning > data.imageBinning ? " The slider's bands are sharper." : "";
  byId("image-note").textContent = `A preview: each point is ${square(plane.binning)}, and grey has no data${isRatio ? " or too little of the second band" : ""}.` +
    `${sharper} Click for a spectrum, scroll to zoom, and drag to move.`;
  showSpectra();
}

function choose(wavenumber) {
  state.wavenumber = wavenumber;
  byId("wavenumber").value = wavenumber.toFixed(1);
  byId("wavenumber").setAttribute("aria-invalid", false);
  showImage();
}

function typed(input, key, mayBeEmpty) {
  const margin = (wavenumbers.at(-1) - wavenumbers[0]) / wavenumbers.length + 1, at = input.valueAsNumber;
  const isEmpty = mayBeEmpty && input.value === "", isValid = at >= wavenumbers[0] - margin && at <= wavenumbers.at(-1) + margin;
  input.setAttribute("aria-invalid", !(isEmpty || isValid));
  if (!(isEmpty || isValid)) return;
  state[key] = isEmpty ? null : at;
  showImage();
}

// `fixed` is the place in the frame that stays where it is.
function zoomBy(factor, fixed = [0.5, 0.5]) {
  const zoom = clamp(state.zoom * factor, 1, clamp(Math.max(width, height) / 2, 2, 64));
  state.corner = state.corner.map((at, axis) => clamp(at + fixed[axis] * (1 / state.zoom - 1 / zoom), 0, 1 - 1 / zoom));
  state.zoom = zoom;
  const [left, top] = state.corner.map((at) => percent(-at * zoom));
  Object.assign(byId("scene").style, { left, top, width: percent(zoom), height: percent(zoom) });
  const length = roundBelow(field[0] / zoom / 3);
  byId("scale-bar").style.width = percent(length * zoom, field[0]);
  byId("scale-bar").firstChild.textContent = length >= 1000 && data.unit === "µm" ? `${short(length / 1000)} mm` : `${short(length)} ${data.unit}`;
}

function setUpFrame() {
  const frame = byId("frame");
  const aspect = field[0] / field[1];
  Object.assign(frame.style, { aspectRatio: `${aspect}`, width: `min(100%, ${520 * aspect}px)` });
  const inFrame = (event) => {
    const box = frame.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  };
  const cellUnder = (event, binning, size) =>
    inFrame(event).map((at, axis) => clamp(Math.floor(((state.corner[axis] + at / state.zoom) * data.size[axis]) / binning), 0, size[axis] - 1));
  let drag = null;
  frame.onpointerdown = (event) => {
    drag = { from: inFrame(event), corner: state.corner, hasMoved: false };
    frame.setPointerCapture(event.pointerId);
  };
  frame.onpointermove = (event) => {
    if (drag) {
      const moved = inFrame(event).map((at, axis) => at - drag.from[axis]);
      drag.hasMoved ||= state.zoom > 1 && Math.hypot(...moved) > 0.01;
      if (drag.hasMoved) state.corner = drag.corner.map((at, axis) => at - moved[axis] / state.zoom);
      zoomBy(1);
    }
    if (!state.plane) return;
    const { values, size, binning, isRough } = state.plane, [x, y] = cellUnder(event, binning, size), value = values[y * size[0] + x];
    const shown = Number.isFinite(value) ? `${isRough ? "about " : ""}${short(value)}` : "no data";
    byId("readout").textContent = `${positionOf((x + 0.5) * binning, (y + 0.5) * binning)}: ${shown}`;
  };
  frame.onpointerup = (event) => {
    if (drag && !drag.hasMoved) state.cell = cellUnder(event, data.spectraBinning, data.spectraSize);
    drag = null;
    showSpectra();
  };
  frame.onpointercancel = () => (drag = null);
  frame.onpointerleave = () => (byId("readout").textContent = "");
  frame.addEventListener("wheel", (event) => {
    // Scrolling down past the whole image still scrolls the page.
    if (state.zoom > 1 || event.deltaY < 0) event.preventDefault();
    zoomBy(event.deltaY < 0 ? 1.25 : 0.8, inFrame(event));
  }, { passive: false });
  Object.entries({ in: 2, out: 0.5, reset: 0 }).forEach(([name, factor]) => (byId(`zoom-${name}`).onclick = () => zoomBy(factor)));
  zoomBy(1);
}

function setUpOverlay() {
  const overlay = byId("overlay");
  overlay.hidden = byId("overlay-control").hidden = !data.overlay;
  if (!data.overlay) return;
  const [left, top, across, down] = data.overlay;
  overlay.src = document.querySelector("img.smooth").src;
  Object.assign(overlay.style, {
    left: percent(left - data.corner[0], field[0]), top: percent(top - data.corner[1], field[1]),
    width: percent(across, field[0]), height: percent(down, field[1]),
  });
  byId("opacity").oninput = () => (overlay.style.opacity = byId("opacity").value / 100);
}

function setUp() {
  document.querySelectorAll(".bands").forEach((part) => (part.hidden = wavenumbers.length < 2));
  byId("image-panel").hidden = byId("mean-panel").hidden = width * height < 2 && wavenumbers.length > 1;
  setUpFrame();
  setUpOverlay();
  const stops = data.palette.filter((_, i) => i % 15 === 0).map((colour) => `rgb(${colour})`);
  document.querySelector("#colour-bar i").style.background = `linear-gradient(90deg, ${stops})`;

  const slider = byId("slider");
  slider.max = lastImage;
  slider.oninput = () => choose(data.imageWavenumbers[lastImage - Number(slider.value)]);
  byId("slider-left").textContent = `${data.imageWavenumbers.at(-1).toFixed(0)} cm⁻¹`;
  byId("slider-right").textContent = `${data.imageWavenumbers[0].toFixed(0)} cm⁻¹`;
  byId("wavenumber").oninput = (event) => typed(event.target, "wavenumber", false);
  byId("denominator").oninput = (event) => typed(event.target, "denominator", true);
  byId("spectrum-note").textContent = `From a reduced cube: ${square(data.spectraBinning)}. The cube itself holds every pixel in full.`;
  window.addEventListener("resize", showSpectra);
  choose(state.wavenumber);
}

setUp();
