"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const unpack = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
const short = (value) => String(Number(value.toPrecision(3)));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const [wavenumbers, mean, deviation, spectraScales] =
  ["wavenumbers", "mean", "deviation", "spectraScales"].map((name) => unpack(data[name], Float32Array));
const spectra = unpack(data.spectra, Uint16Array);
const mask = unpack(data.mask, Uint8Array);
const [width, height] = data.size;
const lastImage = data.images.length - 1;
const state = { image: data.firstImage, cell: data.spectraSize.map((size) => size >> 1) };

// The largest of 1, 2 and 5 times a power of ten that is at most `limit`
function roundBelow(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * ([5, 2, 1].find((factor) => factor * power <= limit) ?? 1);
}

function ticks(low, high, count) {
  const step = roundBelow((high - low) / count), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => Number(((first + i) * step).toPrecision(10)));
}

function plot(svg, values, spread) {
  const box = svg.getBoundingClientRect();
  const left = 62, right = box.width - 12, top = 6, bottom = box.height - 38;
  const edges = spread ? [-1, 1].map((sign) => values.map((v, i) => v + sign * spread[i])) : [values];
  const known = edges.flatMap((edge) => Array.from(edge)).filter(Number.isFinite);
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
    node.textContent = text;
  };
  const label = (x, y, text, more) => add("text", { x, y, "text-anchor": "middle", ...more }, text);
  svg.replaceChildren();
  if (!known.length) return label(box.width / 2, box.height / 2, "No data here");

  let low = Math.min(...known), high = Math.max(...known);
  const pad = 0.05 * (high - low) || 0.01 * Math.abs(high) || 1;
  low -= pad;
  high += pad;
  const highest = wavenumbers.at(-1), span = highest - wavenumbers[0] || 1;
  // High wavenumbers on the left, as spectroscopists read them
  const x = (wavenumber) => left + ((highest - wavenumber) / span) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  for (const tick of ticks(highest - span, highest, box.width / 150)) {
    add("line", { class: "grid", x1: x(tick), x2: x(tick), y1: top, y2: bottom });
    label(x(tick), bottom + 16, tick, { class: "wavenumber" });
  }
  for (const tick of ticks(low, high, 3)) {
    add("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) });
    label(left - 6, y(tick) + 4, tick, { "text-anchor": "end" });
  }
  label((left + right) / 2, bottom + 34, "wavenumber (cm⁻¹)");
  label(-(top + bottom) / 2, 11, data.quantity, { transform: "rotate(-90)" });

  const points = (series) => Array.from(series, (v, i) => Number.isFinite(v) && `${x(wavenumbers[i]).toFixed(1)},${y(v).toFixed(1)}`).filter(Boolean);
  if (spread) add("polygon", { class: "spread", points: [...points(edges[0]), ...points(edges[1]).reverse()].join(" ") });
  add("polyline", { class: "trace", points: points(values).join(" ") });
  const cursor = x(data.imageWavenumbers[state.image]);
  add("line", { class: "cursor", x1: cursor, x2: cursor, y1: top, y2: bottom });
  svg.onclick = (event) => {
    const wanted = highest - ((event.clientX - svg.getBoundingClientRect().left - left) / (right - left)) * span;
    const distances = data.imageWavenumbers.map((wavenumber) => Math.abs(wavenumber - wanted));
    showImage(distances.indexOf(Math.min(...distances)));
  };
}

function chosenSpectrum() {
  const cell = state.cell[1] * data.spectraSize[0] + state.cell[0], count = wavenumbers.length;
  const [low, high] = spectraScales.subarray(2 * cell, 2 * cell + 2);
  return Float32Array.from(spectra.subarray(cell * count, (cell + 1) * count), (code) => code === 65535 ? NaN : low + (code / 65534) * (high - low));
}

function showSpectra() {
  const binning = data.spectraBinning;
  const [x, y] = state.cell.map((index) => index * binning);
  const [across, down] = [Math.min(binning, width - x), Math.min(binning, height - y)];
  const percent = (part, whole) => `${(100 * part) / whole}%`;
  Object.assign(byId("spot").style, { left: percent(x, width), top: percent(y, height), width: percent(across, width), height: percent(down, height) });
  const along = (axis, pixels) => `${Math.floor(data.corner[axis] + pixels * data.pixelSize[axis] + (data.unit === "µm" ? 0.5 : 0))} ${data.unit}`;
  byId("position").textContent = `x ${along(0, x + across / 2)}, y ${along(1, y + down / 2)}`;
  plot(byId("spectrum"), chosenSpectrum());
  plot(byId("mean"), mean, deviation);
}

async function showImage(index) {
  state.image = index;
  byId("slider").value = lastImage - index;
  showSpectra();
  const picture = new Image();
  await new Promise((resolve) => Object.assign(picture, { onload: resolve, src: data.images[index] }));
  if (state.image !== index) return;
  const canvas = byId("image"), context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(picture, 0, 0, canvas.width, canvas.height);
  const pixels = context.getImageData(0, 0, canvas.width, canvas.height);
  for (let i = 0; i < canvas.width * canvas.height; i++) {
    const hasNoData = (mask[i >> 3] >> (7 - (i & 7))) & 1;
    pixels.data.set(hasNoData ? data.noData : data.palette[pixels.data[4 * i]], 4 * i);
  }
  context.putImageData(pixels, 0, 0);
  [byId("low").textContent, byId("high").textContent] = data.imageScales[index].map(short);
  byId("band").textContent = `${data.quantity} at ${data.imageWavenumbers[index].toFixed(1)} cm⁻¹`;
}

function setUp() {
  const frame = byId("frame"), canvas = byId("image"), slider = byId("slider");
  [canvas.width, canvas.height] = data.imageSize;
  // The last row and column of bins may reach past the image's edge.
  canvas.style.width = `${(100 * canvas.width * data.imageBinning) / width}%`;
  canvas.style.height = `${(100 * canvas.height * data.imageBinning) / height}%`;
  const field = data.size.map((pixels, axis) => pixels * data.pixelSize[axis]);
  Object.assign(frame.style, { aspectRatio: `${field[0]} / ${field[1]}`, width: `min(100%, ${(520 * field[0]) / field[1]}px)` });
  frame.onclick = (event) => {
    const box = frame.getBoundingClientRect();
    const pixel = [((event.clientX - box.left) / box.width) * width, ((event.clientY - box.top) / box.height) * height];
    state.cell = pixel.map((at, axis) => clamp(Math.floor(at / data.spectraBinning), 0, data.spectraSize[axis] - 1));
    showSpectra();
  };

  const length = roundBelow(field[0] / 3);
  byId("scale-bar").style.width = `${(100 * length) / field[0]}%`;
  byId("scale-bar").firstChild.textContent = length >= 1000 && data.unit === "µm" ? `${short(length / 1000)} mm` : `${short(length)} ${data.unit}`;
  const stops = data.palette.filter((_, i) => i % 15 === 0).map((colour) => `rgb(${colour})`);
  document.querySelector("#colour-bar i").style.background = `linear-gradient(90deg, ${stops})`;

  slider.max = lastImage;
  slider.oninput = () => showImage(lastImage - Number(slider.value));
  byId("slider-left").textContent = `${data.imageWavenumbers.at(-1).toFixed(0)} cm⁻¹`;
  byId("slider-right").textContent = `${data.imageWavenumbers[0].toFixed(0)} cm⁻¹`;

  const square = (side) => (side > 1 ? `the mean of ${side} × ${side} pixels` : "one pixel");
  byId("image-note").textContent =
    `A preview of ${data.images.length} bands. Each point is ${square(data.imageBinning)}, and grey has no data. Click for a spectrum.`;
  byId("spectrum-note").textContent = `From a reduced cube: ${square(data.spectraBinning)}. The cube itself holds every pixel in full.`;
  window.addEventListener("resize", showSpectra);
  showImage(state.image);
}

setUp();
