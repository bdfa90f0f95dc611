// The pixel whose spectrum a page opens with: one that is typical of the sample, and not of the bare substrate.

import { data, height, SQUARE, width } from "./data.js";
import { limitsOf, median } from "./numbers.js";
import { squareOf, squares } from "./squares.js";
import { state } from "./state.js";

// The points of a square that have data and lie in a box, as [value, x, y]. Only some, if there are very many.
function pointsIn({ values, n, column, row }, [left, top, across, down], step) {
  const points = [];
  for (let i = 0; i < values.length; i += step) {
    const [x, y] = [(column * SQUARE + (i % SQUARE)) * n, (row * SQUARE + Math.floor(i / SQUARE)) * n];
    const isWithin = x >= left && x < left + across && y >= top && y < top + down;
    if (isWithin && Number.isFinite(values[i])) points.push([values[i], x, y]);
  }
  return points;
}

// Of a class map's points those of its commonest class, and of any other's those that stand out the furthest
function ofTheSample(points) {
  const { classes, none, name } = state.about;
  if (classes.length) {
    const counts = new Map(classes.filter(([value]) => value !== none).map(([value]) => [value, 0]));
    for (const [value] of points) if (counts.has(value)) counts.set(value, counts.get(value) + 1);
    const [commonest] = [...counts].sort((a, b) => b[1] - a[1])[0] ?? [];
    return points.filter(([value]) => value === commonest);
  }
  const polarity = name ? 1 : data.polarity;
  const strengths = points.map(([value]) => (polarity ? polarity * value : Math.abs(value)));
  const highest = limitsOf(strengths, 0.0005)[1];
  const least = (median(strengths) + highest) / 2;
  return points.filter((_, i) => strengths[i] >= least && strengths[i] <= highest);
}

// The one nearest to a place, with those at an edge of their kind last
function nearestTo([x, y], points, n) {
  const known = new Set(points.map(([, across, down]) => down * width + across));
  const cost = ([, across, down]) => {
    const lacking = [-n, n, -n * width, n * width].filter((step) => !known.has(down * width + across + step));
    return lacking.length * (width + height) + Math.hypot(across - x, down - y);
  };
  return points
    .map((point) => [cost(point), point])
    .reduce((best, own) => (own[0] < best[0] ? own : best), [Infinity])[1]
    ?.slice(1);
}

export async function typicalPixel() {
  const centre = [width >> 1, height >> 1];
  const shown = squares.inView().filter((square) => square.layer === state.layer);
  const n = shown[0]?.n ?? 1;
  // A class may be rare, but a few points show what a band's strong values are.
  const step = shown.length > 2 ? (state.about.classes.length ? 2 : 8) * (shown.length >> 1) + 1 : 1;
  const points = shown.flatMap((square) => pointsIn(square, [0, 0, width, height], step));
  const bin = nearestTo(centre, ofTheSample(points), n) ?? centre;
  if (data.isRaw || (n === 1 && !squares.unfinished().length)) return bin;
  // The first picture is coarse, and within one of its bins a small particle may be anywhere.
  const [column, row] = bin.map((at) => Math.floor(at / SQUARE));
  const square = { n: 1, column, row, done: 0 };
  while (square.done < 1) Object.assign(square, await squareOf(state.layer, 1, column, row));
  const reach = 4 * n;
  const around = [bin[0] - reach, bin[1] - reach, 3 * reach, 3 * reach];
  return nearestTo(bin, ofTheSample(pointsIn(square, around, 1)), 1) ?? bin;
}
