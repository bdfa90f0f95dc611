
// The image: which layer it shows, in which colours, and where. The page's address holds all of that.
// A layer is a band such as "1600:1700", or "map:" and a map's name. `limits` are the user's own, if there are any.
const state = { layer: "", about: {}, limits: null, shownLimits: [0, 1], isSettled: false, range: null };
const aspect = data.pixelSize[1] / data.pixelSize[0];
const whole = boundsOf([0, 0, width, height]);
const map = L.map("frame", {
  crs: L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, aspect, 0) }),
  minZoom: -Math.max(0, Math.ceil(Math.log2(Math.max(width, height) / SQUARE))),
  maxZoom: Math.max(6, Math.log2(1024 / Math.max(width, height))),
  zoomSnap: 0, wheelPxPerZoomLevel: 40, boxZoom: false, doubleClickZoom: false, attributionControl: false, fadeAnimation: false,
});
const squares = new Squares({ bounds: whole, tileSize: L.point(SQUARE, SQUARE * aspect) });
const nameOfBand = (wavenumber) => String(Number(wavenumber.toFixed(3)));
const packedColour = ([red, green, blue]) => new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0];
const palette = Uint32Array.from(data.palette, packedColour);

function showProblem(error) {
  Object.assign(byId("problem"), { hidden: !error, textContent: error?.message ?? "" });
}

function titleOf(layer) {
  const words = termsOf(layer).map((term) => (term.length > 1 ? `area ${term.map((at) => at.toFixed(0)).join("–")}` : term[0].toFixed(1)));
  return `${data.quantity}${words.length > 1 ? " ratio" : layer.includes(":") ? "," : " at"} ${words.join(" / ")} cm⁻¹`;
}

// Of layers that are asked for in a rush, as by the slider, only the latest is looked up.
async function showLayer(layer) {
  const isFirst = state.wanted === undefined;
  state.wanted = layer;
  if (!isFirst) return;
  let about;
  try {
    do {
      layer = state.wanted;
      about = await source.layer(layer);
    } while (layer !== state.wanted);
  } catch (error) {
    about = { problem: error.message };
  }
  state.wanted = undefined;
  showProblem(about.problem && { message: about.problem });
  byId("spec").setAttribute("aria-invalid", Boolean(about.problem));
  if (about.problem) return state.layer || layer === firstLayer() ? undefined : showLayer(firstLayer());
  const own = data.maps.find((each) => `map:${each.name}` === layer);
  Object.assign(state, { layer, about: { kinds: [], ...about, ...own }, limits: state.layer ? null : state.limits, isSettled: false, colouredAt: -Infinity });
  const units = ["", "1", undefined].includes(state.about.units) ? "" : ` (${state.about.units.replace("cm-1", "cm⁻¹")})`;
  byId("band").textContent = own ? own.title + units : titleOf(layer);
  byId("maps").value = own?.name ?? "";
  if (document.activeElement !== byId("spec")) byId("spec").value = own ? "" : layer;
  if (!own && document.activeElement !== byId("slider")) byId("slider").value = source.sliderBands.length - 1 - nearest(source.sliderBands, termsOf(layer)[0][0]);
  byId("image-note").textContent = `${about.note ?? ""} Grey has no data. Click for a spectrum, scroll to zoom, drag to move, and drag with Shift for a box.`;
  showLegend();
  squares.show(layer);
  recolour();
  remember();
  showSpectra();
}

function showLegend() {
  const { kinds } = state.about;
  byId("colour-bar").hidden = kinds.length > 0;
  byId("legend").hidden = !kinds.length;
  byId("legend").replaceChildren(...kinds.map(([, words, colour]) => {
    const item = Object.assign(document.createElement("li"), { textContent: words });
    item.style.setProperty("--tone", `rgb(${colour})`);
    return item;
  }));
}

// Unless the limits are given, they follow the values in view until a new layer has come in full.
function recolour() {
  const { kinds } = state.about;
  if (kinds.length) {
    // With a clear entry at each end, for values that are of no kind
    state.about.table ??= Uint32Array.from({ length: Math.max(...kinds.map(([value]) => value)) + 3 }, (_, i) => {
      const kind = kinds.find(([value]) => value === i - 1);
      return kind ? packedColour(kind[2]) : 0;
    });
    return squares.recolour(state.about.table, -1, 1);
  }
  const [low, high] = (state.shownLimits = state.limits ?? state.about.limits ?? limitsOf(squares.sample()));
  squares.recolour(palette, low, 256 / (high - low));
  ["low", "high"].forEach((id, i) => {
    if (document.activeElement !== byId(id)) byId(id).value = state.limits ? state.limits[i] : Number(state.shownLimits[i].toPrecision(4));
  });
}

function setLimits(limits) {
  state.limits = limits?.length === 2 && limits.every(Number.isFinite) && limits[0] !== limits[1] ? limits : null;
  if (state.layer) recolour();
  remember();
}

function setUpSquares() {
  squares.on("problem", ({ error }) => showProblem(error));
  squares.on("values", () => {
    if (state.isSettled || performance.now() - state.colouredAt < 150) return;
    recolour();
    state.colouredAt = performance.now();
  });
  squares.on("progress", ({ isFinished }) => {
    if (isFinished && state.layer && !state.isSettled && squares.inView().length) {
      state.isSettled = true;
      recolour();
    }
    byId("frame").setAttribute("aria-busy", !(isFinished && state.layer));
  });
  squares.addTo(map);
  map.on("moveend", () => {
    squares.ask();
    remember();
  });
}

function setUpScaleBar() {
  const control = L.control({ position: "bottomleft" });
  const bar = Object.assign(document.createElement("div"), { id: "scale-bar", className: "leaflet-control-scale-line" });
  control.onAdd = () => bar;
  control.addTo(map);
  map.on("zoom viewreset resize", () => {
    const perScreenPixel = data.pixelSize[0] / 2 ** map.getZoom();
    const length = roundBelow(perScreenPixel * Math.max(150, map.getSize().x / 4));
    bar.style.width = `${length / perScreenPixel}px`;
    bar.textContent = length >= 1000 && data.unit === "µm" ? `${short(length / 1000)} mm` : `${short(length)} ${data.unit}`;
  });
}

function setUpPointer() {
  const frame = byId("frame"), button = byId("draw-box");
  const pixelUnder = (event) => {
    const { lng, lat } = map.mouseEventToLatLng(event);
    return [Math.floor(lng), Math.floor(lat)];
  };
  const isInside = ([x, y]) => x >= 0 && y >= 0 && x < width && y < height;
  let drawn = null, drawnAt = -Infinity;
  const boxTo = (event) => {
    const [xs, ys] = pixelUnder(event).map((at, axis) => [at, drawn.from[axis]].map((end) => clamp(end, 0, data.size[axis] - 1)));
    return [Math.min(...xs), Math.min(...ys), Math.abs(xs[0] - xs[1]) + 1, Math.abs(ys[0] - ys[1]) + 1];
  };
  button.onclick = () => button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") !== "true");
  frame.addEventListener("pointerdown", (event) => {
    if (!(event.shiftKey || button.getAttribute("aria-pressed") === "true") || event.target.closest(".leaflet-control")) return;
    map.dragging.disable();
    frame.setPointerCapture(event.pointerId);
    drawn = { from: pixelUnder(event) };
    drawn.mark = cover(boxTo(event), "spot").addTo(map);
    drawn.mark.getElement().style.setProperty("--tone", CHOSEN_COLOUR);
  }, true);
  frame.onpointermove = (event) => {
    drawn?.mark.setBounds(boundsOf(boxTo(event)));
    const pixel = pixelUnder(event), found = isInside(pixel) && squares.at(...pixel);
    if (!found) return (byId("readout").textContent = "");
    const { kinds, isRough } = state.about;
    const number = Number.isFinite(found.value) && (found.isExact && !isRough ? String(Number(found.value.toPrecision(5))) : `about ${short(found.value)}`);
    const words = kinds.length ? kinds.find(([value]) => value === found.value)?.[1] : number;
    byId("readout").textContent = `${positionOf([...pixel, 1, 1])}: ${words || "no data"}`;
  };
  frame.onpointerup = frame.onpointercancel = (event) => {
    if (!drawn) return;
    if (event.type === "pointerup") choosePlace(boxTo(event));
    drawn.mark.remove();
    drawn = null;
    drawnAt = event.timeStamp;
    button.setAttribute("aria-pressed", false);
    map.dragging.enable();
  };
  frame.onpointerleave = () => (byId("readout").textContent = "");
  map.on("click", ({ originalEvent: event }) => {
    // The end of a box's drag counts as a click too.
    if (event.timeStamp - drawnAt > 20 && isInside(pixelUnder(event))) choosePlace([...pixelUnder(event), 1, 1]);
  });
}

let overlay = null;
function showOverlay(percent) {
  byId("opacity").value = percent;
  if (data.overlay && percent > 0) overlay ??= L.imageOverlay(source.overlay(), boundsOf(data.overlay), { className: "overlay", zIndex: 0 }).addTo(map);
  overlay?.setOpacity(percent / 100);
  remember();
}

const marked = new Set();
function markFault(box, words) {
  if (!marked.has(`${box} ${words}`)) cover(box, words === "damaged" ? "fault damaged" : "fault", words).addTo(map);
  marked.add(`${box} ${words}`);
}

let statusTimer = null;
async function showStatus() {
  const { built, problem, damaged } = await source.status();
  damaged.slice(0, 2000).forEach((box) => markFault(box, "damaged"));
  if (problem) showProblem({ message: problem });
  byId("building").hidden = built >= 1 || statusTimer === null;
  byId("building").querySelector("progress").value = built;
  clearTimeout(statusTimer);
  if (built < 1) statusTimer = setTimeout(() => showStatus().catch(showProblem), 700);
}

const firstLayer = () => (data.maps.some((each) => each.name === "labels") ? "map:labels" : nameOfBand(source.sliderBands[nearest(source.sliderBands, data.firstBand)]));

let rememberTimer = null;
// Browsers limit how often a page may change its address.
function remember() {
  clearTimeout(rememberTimer);
  if (!state.layer) return;
  rememberTimer = setTimeout(() => {
    const { lng, lat } = map.getCenter();
    const parts = {
      layer: state.layer, at: [lng, lat, map.getZoom()].map((number) => Number(number.toFixed(3))), limits: state.limits, range: state.range,
      box: places.chosen?.box, pins: places.pins.map((pin) => pin.box).join(";"), visible: Number(byId("opacity").value),
    };
    const text = (value) => encodeURIComponent(value).replace(/%(2C|2F|3A|3B)/g, decodeURIComponent);
    history.replaceState(null, "", `#${Object.entries(parts).filter(([, value]) => value).map(([key, value]) => `${key}=${text(value)}`).join("&")}`);
  }, 100);
}

function restore() {
  const given = new URLSearchParams(location.hash.slice(1));
  const numbers = (text, count) => {
    const found = text?.split(",").map(Number);
    return found?.length === count && found.every(Number.isFinite) ? found : null;
  };
  const boxOf = (text) => {
    const box = numbers(text, 4);
    const isSound = box?.every((n, i) => Number.isInteger(n) && n >= (i < 2 ? 0 : 1)) && box[0] + box[2] <= width && box[1] + box[3] <= height;
    return isSound ? box : null;
  };
  const at = numbers(given.get("at"), 3);
  if (at) map.setView([at[1], at[0]], at[2], { animate: false });
  else map.fitBounds(whole, { animate: false });
  Object.assign(state, { layer: "", range: numbers(given.get("range"), 2) });
  setLimits(numbers(given.get("limits"), 2));
  showLayer(given.get("layer") || firstLayer());
  choosePlace(boxOf(given.get("box")) ?? [width >> 1, height >> 1, 1, 1]);
  setPins((given.get("pins") ?? "").split(";").map(boxOf).filter(Boolean));
  showOverlay(clamp(Number(given.get("visible")) || 0, 0, 100));
}

function setUpControls() {
  const { sliderBands } = source;
  Object.assign(byId("slider"), { max: sliderBands.length - 1, oninput: (event) => showLayer(nameOfBand(sliderBands.at(-1 - event.target.value))) });
  byId("spec").onchange = (event) => showLayer(event.target.value.trim());
  data.maps.forEach(({ name }) => byId("maps").add(new Option(name, name)));
  byId("maps").onchange = (event) => showLayer(event.target.value ? `map:${event.target.value}` : nameOfBand(data.firstBand));
  byId("low").onchange = byId("high").onchange = () => setLimits(["low", "high"].map((id) => Number(byId(id).value.replace(",", ".") || NaN)));
  byId("auto").onclick = () => setLimits(null);
  byId("opacity").oninput = (event) => showOverlay(Number(event.target.value));
  byId("zoom-reset").onclick = () => map.fitBounds(whole);
  byId("pin").onclick = () => setPins(distinctPlaces().map((place) => place.box));
  byId("save").onclick = saveSpectra;
}

function setUp() {
  document.querySelectorAll(".bands").forEach((part) => (part.hidden = wavenumbers.length < 2));
  byId("image-panel").hidden = byId("mean-panel").hidden = width * height < 2 && wavenumbers.length > 1;
  byId("map-control").hidden = !data.maps.length;
  byId("overlay-control").hidden = !data.overlay;
  byId("spectrum-note").textContent = source.spectrumNote;
  byId("mean-note").textContent = source.meanNote;
  const stops = data.palette.filter((_, i) => i % 15 === 0).map((colour) => `rgb(${colour})`);
  document.querySelector("#colour-bar i").style.background = `linear-gradient(90deg, ${stops})`;
  map.invalidateSize();
  setUpControls();
  setUpScaleBar();
  setUpPointer();
  restore();
  setUpSquares();
  data.faults.forEach(({ box, words }) => markFault(box, words));
  source.onDamage = () => showStatus().catch(showProblem);
  source.onDamage();
  window.addEventListener("resize", showSpectra);
  window.addEventListener("hashchange", restore);
}

setUp();
