// Plots of spectra. The page holds this and then viewer.js, as one script.
"use strict";
const short = (value) => String(Number(value.toPrecision(3)));
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const nearest = (values, wanted) => values.reduce((best, v, i) => (Math.abs(v - wanted) < Math.abs(values[best] - wanted) ? i : best), 0);

// The largest of 1, 2 and 5 times a power of ten that is at most `limit`
function roundBelow(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return power * ([5, 2, 1].find((factor) => factor * power <= limit) ?? 1);
}

function ticks(low, high, count) {
  const step = roundBelow((high - low) / count), first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => Number(((first + i) * step).toPrecision(10)));
}

// `view` has the `range` of wavenumbers, the `cursors`, the `quantity`, and what to do `onBand` and `onRange`.
function plot(svg, wavenumbers, values, spread, view) {
  const box = svg.getBoundingClientRect();
  const left = 62, right = box.width - 12, top = 18, bottom = box.height - 38;
  const [lowest, highest] = view.range, span = highest - lowest;
  const shown = Array.from(wavenumbers.keys()).filter((i) => wavenumbers[i] >= lowest && wavenumbers[i] <= highest);
  const edges = spread ? [-1, 1].map((sign) => values.map((v, i) => v + sign * spread[i])) : [values];
  const known = edges.flatMap((edge) => shown.map((i) => edge[i])).filter(Number.isFinite);
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
    node.textContent = text;
    return node;
  };
  const label = (x, y, text, more) => add("text", { x, y, "text-anchor": "middle", ...more }, text);
  svg.replaceChildren();
  Object.assign(svg, { onpointerdown: null, onpointermove: null, onpointerup: null, ondblclick: () => view.onRange(null) });
  if (!(right > left && span > 0)) return;
  if (!known.length) return label(box.width / 2, box.height / 2, "No data here");

  let low = Math.min(...known), high = Math.max(...known);
  const pad = Math.max(0.05 * (high - low), 1e-5 * Math.abs(high)) || 1;
  low -= pad;
  high += pad;
  // High wavenumbers on the left, as spectroscopists read them
  const x = (wavenumber) => left + ((highest - wavenumber) / span) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
  for (const tick of ticks(lowest, highest, box.width / 150)) {
    add("line", { class: "grid", x1: x(tick), x2: x(tick), y1: top, y2: bottom });
    label(x(tick), bottom + 16, tick, { class: "wavenumber" });
  }
  for (const tick of ticks(low, high, 3)) {
    add("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) });
    label(left - 6, y(tick) + 4, tick, { "text-anchor": "end" });
  }
  label((left + right) / 2, bottom + 34, "wavenumber (cm⁻¹)");
  label(-(top + bottom) / 2, 11, view.quantity, { transform: "rotate(-90)" });

  const points = (series) => shown.filter((i) => Number.isFinite(series[i])).map((i) => `${x(wavenumbers[i]).toFixed(1)},${y(series[i]).toFixed(1)}`);
  if (spread) add("polygon", { class: "spread", points: [...points(edges[0]), ...points(edges[1]).reverse()].join(" ") });
  add("polyline", { class: "trace", points: points(values).join(" ") });
  for (const at of view.cursors.filter((at) => at >= lowest && at <= highest)) {
    add("line", { class: "cursor", x1: x(at), x2: x(at), y1: top, y2: bottom });
  }

  const readout = label(right, 12, "", { class: "readout", "text-anchor": "end" });
  const selection = add("rect", { class: "selection", x: left, y: top, width: 0, height: bottom - top });
  const under = (event) => highest - clamp((event.clientX - svg.getBoundingClientRect().left - left) / (right - left), 0, 1) * span;
  let start = null;
  svg.onpointerdown = (event) => {
    start = under(event);
    svg.setPointerCapture(event.pointerId);
  };
  svg.onpointermove = (event) => {
    const at = under(event), band = nearest(wavenumbers, at);
    readout.textContent = `${wavenumbers[band].toFixed(1)} cm⁻¹: ${Number.isFinite(values[band]) ? short(values[band]) : "no data"}`;
    if (start === null) return;
    selection.setAttribute("x", x(Math.max(start, at)));
    selection.setAttribute("width", Math.abs(x(start) - x(at)));
  };
  svg.onpointerleave = () => (readout.textContent = "");
  svg.onpointerup = (event) => {
    if (start === null) return;
    const at = under(event), [first, last] = [start, at].map((end) => nearest(wavenumbers, end)).sort((a, b) => a - b);
    if (Math.abs(x(start) - x(at)) > 5 && last > first) view.onRange([wavenumbers[first], wavenumbers[last]]);
    else view.onBand(at);
    start = null;
  };
}
