// Plots of spectra, as SVG.

import { wavenumbers } from "./data.js";
import { clamp, nearest, roundBelow, short } from "./numbers.js";
import { beginsAStretch, isSound } from "./treatments.js";

function ticks(low, high, count) {
  const step = roundBelow((high - low) / count);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) =>
    Number(((first + i) * step).toPrecision(10)),
  );
}

// The lowest and the highest value to show. Junk at the ends of the range counts only if it changes little.
function heightsOf(curves, shown) {
  const extent = (bands) =>
    curves
      .flatMap((curve) => bands.map((i) => curve[i]))
      .filter(Number.isFinite)
      .reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
  const all = extent(shown);
  const sound = extent(shown.filter(isSound));
  return sound[1] > sound[0] && all[1] - all[0] > 1.3 * (sound[1] - sound[0]) ? sound : all;
}

// Each of `traces` has `values` and a `colour`, and the last may have a `spread`. One that `isLaidOver` is dashed.
// `view` has the `title`, the `range` of wavenumbers, the `cursors`, the `areas` to shade, and
// what to do `onBand` and `onRange`.
export function plot(svg, traces, view) {
  svg.replaceChildren();
  Object.assign(svg, {
    onpointerdown: null,
    onpointermove: null,
    onpointerup: null,
    ondblclick: () => view.onRange(null),
  });
  if (!traces.length) return;
  const box = svg.getBoundingClientRect();
  const left = 52;
  const right = box.width - 12;
  const top = 18;
  const bottom = box.height - 38;
  const [lowest, highest] = view.range;
  const span = highest - lowest;
  const shown = Array.from(wavenumbers.keys()).filter((i) => wavenumbers[i] >= lowest && wavenumbers[i] <= highest);
  const { values, spread } = traces.at(-1);
  const edges = spread ? [-1, 1].map((sign) => values.map((v, i) => v + sign * spread[i])) : [];
  let [low, high] = heightsOf([...edges, ...traces.map((trace) => trace.values)], shown);
  const add = (tag, attributes, text = "") => {
    const node = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
    node.textContent = text;
    return node;
  };
  const label = (x, y, text, more) => add("text", { x, y, "text-anchor": "middle", ...more }, text);
  if (!(right > left && span > 0)) return;
  if (!(high >= low)) return label(box.width / 2, box.height / 2, "No data here");

  const pad = Math.max(0.05 * (high - low), 1e-5 * Math.abs(high)) || 1;
  low -= pad;
  high += pad;
  // High wavenumbers on the left, as spectroscopists read them
  const x = (wavenumber) => left + ((highest - wavenumber) / span) * (right - left);
  const y = (value) => bottom - clamp((value - low) / (high - low), 0, 1) * (bottom - top);
  for (const tick of ticks(lowest, highest, box.width / 110)) {
    add("line", { class: "grid", x1: x(tick), x2: x(tick), y1: top, y2: bottom });
    label(x(tick), bottom + 16, tick, { class: "wavenumber" });
  }
  for (const tick of ticks(low, high, 3)) {
    add("line", { class: "grid", x1: left, x2: right, y1: y(tick), y2: y(tick) });
    label(left - 6, y(tick) + 4, tick && Math.abs(tick) < 1e-3 ? tick.toExponential() : tick, { "text-anchor": "end" });
  }
  label((left + right) / 2, bottom + 34, "wavenumber (cm⁻¹)");
  label(left, 12, view.title, { "text-anchor": "start", class: "quantity" });

  // No line is drawn across a gap in the axis, or across bands without data.
  const stretchesOf = (series) =>
    shown.reduce((found, i) => {
      if (!Number.isFinite(series[i])) return found;
      if (beginsAStretch[i] || found.at(-1)?.at(-1) !== i - 1) found.push([]);
      found.at(-1).push(i);
      return found;
    }, []);
  const points = (series, bands) =>
    bands.map((i) => `${x(wavenumbers[i]).toFixed(1)},${y(series[i]).toFixed(1)}`).join(" ");
  for (const bands of spread ? stretchesOf(edges[0]) : []) {
    add("polygon", { class: "spread", points: `${points(edges[0], bands)} ${points(edges[1], [...bands].reverse())}` });
  }
  // What an area integrates: all between the spectrum and the straight line through its two ends
  for (const [from, to] of view.areas) {
    const bands = shown.filter((i) => wavenumbers[i] >= from && wavenumbers[i] <= to && Number.isFinite(values[i]));
    if (bands.length > 1) add("polygon", { class: "area", points: points(values, bands) });
  }
  for (const trace of traces) {
    const kind = trace.isLaidOver ? "trace laid-over" : "trace";
    for (const bands of stretchesOf(trace.values))
      add("polyline", { class: kind, stroke: trace.colour, points: points(trace.values, bands) });
  }
  for (const at of view.cursors.filter((at) => at >= lowest && at <= highest)) {
    add("line", { class: "cursor", x1: x(at), x2: x(at), y1: top, y2: bottom });
  }

  const readout = label(right, 12, "", { class: "readout", "text-anchor": "end" });
  const selection = add("rect", { class: "selection", x: left, y: top, width: 0, height: bottom - top });
  const under = (event) =>
    highest - clamp((event.clientX - svg.getBoundingClientRect().left - left) / (right - left), 0, 1) * span;
  let start = null;
  svg.onpointerdown = (event) => {
    start = under(event);
    svg.setPointerCapture(event.pointerId);
  };
  svg.onpointermove = (event) => {
    const at = under(event);
    const band = nearest(wavenumbers, at);
    readout.textContent = `${wavenumbers[band].toFixed(1)} cm⁻¹: ${Number.isFinite(values[band]) ? short(values[band]) : "no data"}`;
    if (start === null) return;
    selection.setAttribute("x", x(Math.max(start, at)));
    selection.setAttribute("width", Math.abs(x(start) - x(at)));
  };
  svg.onpointerleave = () => (readout.textContent = "");
  svg.onpointerup = (event) => {
    if (start === null) return;
    const at = under(event);
    const [first, last] = [start, at].map((end) => nearest(wavenumbers, end)).sort((a, b) => a - b);
    if (Math.abs(x(start) - x(at)) <= 5 || last === first) view.onBand(at);
    else view.onRange([wavenumbers[first], wavenumbers[last]], event.shiftKey);
    start = null;
  };
}
