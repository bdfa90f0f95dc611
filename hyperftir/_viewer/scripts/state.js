// What is shown, and the Leaflet map that shows it. The page's address holds all of that, so that it can be shared.

import { boundsOf } from "./boxes.js";
import { byId, data, height, SQUARE, width } from "./data.js";

// A layer is a band such as "1600:1700", "map:" and a map's name, or three of those with ";" between them, as colours.
// `limits` are the user's own, with two for each of those. `over` names a class map that lies over the layer.
export const state = {
  layer: "",
  about: {},
  limits: null,
  shownLimits: [0, 1],
  isSettled: false,
  range: null,
  over: "",
  hasAPicture: false,
  isOpening: true,
};
export const aspect = data.pixelSize[1] / data.pixelSize[0];
export const whole = boundsOf([0, 0, width, height]);
// The side of the bins in which one square holds the whole image
export const coarsest = 2 ** Math.max(0, Math.ceil(Math.log2(Math.max(width, height) / SQUARE)));
export const map = L.map("frame", {
  crs: L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, aspect, 0) }),
  minZoom: -Math.log2(coarsest),
  maxZoom: Math.max(6, Math.log2(2048 / Math.max(width, height))),
  zoomSnap: 0,
  wheelPxPerZoomLevel: 40,
  boxZoom: false,
  doubleClickZoom: false,
  attributionControl: false,
  fadeAnimation: false,
  trackResize: false,
});

// The pixel, box or region whose spectrum is shown, those that are pinned, any classes' spectra, and any file's
export const places = { chosen: null, pins: [], classes: [], reference: null };

export function showProblem(error) {
  Object.assign(byId("problem"), { hidden: !error, textContent: error?.message ?? "" });
}

// The part of the address after "#". For another slide it leaves out the places in this one.
export function address({ isForThisSlide }) {
  const { lng, lat } = map.getCenter();
  const chosen = (id) => (byId(id).selectedIndex > 0 ? byId(id).value : "");
  const parts = {
    layer: state.layer,
    limits: state.limits,
    colours: chosen("palette"),
    over: state.over,
    outlines: state.over && Number(byId("outlines").checked),
    opacity: state.over && byId("class-opacity").value,
    range: state.range,
    treatment: chosen("treatment"),
    visible: Number(byId("opacity").value),
    ...(isForThisSlide && {
      at: [lng, lat, map.getZoom()].map((number) => Number(number.toFixed(3))),
      box: places.chosen?.title ? null : places.chosen?.box,
      pins: places.pins.flatMap((pin) => (pin.title ? [] : `${pin.box}`)).join(";"),
    }),
  };
  const text = (value) => encodeURIComponent(value).replace(/%(2C|2F|3A|3B)/g, decodeURIComponent);
  const given = Object.entries(parts).filter(([, value]) => value);
  return `#${given.map(([key, value]) => `${key}=${text(value)}`).join("&")}`;
}

let rememberTimer = null;
// Browsers limit how often a page may change its address.
export function remember() {
  clearTimeout(rememberTimer);
  if (state.layer)
    rememberTimer = setTimeout(() => history.replaceState(null, "", address({ isForThisSlide: true })), 100);
}

// Moves to a box, and zooms so that it is well seen
export function goTo([x, y, across, down]) {
  const margin = Math.max(16, across / 3, down / 3);
  map.fitBounds(boundsOf([x - margin, y - margin, across + 2 * margin, down + 2 * margin]), { animate: false });
}
