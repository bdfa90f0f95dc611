// What may change while the page is open: faulty tiles, tiles that arrive, and the overview that is being built.

import { source } from "source";
import { cover } from "./boxes.js";
import { byId, data } from "./data.js";
import { choosePlace, setPins, showExactMean } from "./spectra.js";
import { squares, squaresOver, whenDrawn } from "./squares.js";
import { map, places, showProblem, state } from "./state.js";

const marks = L.layerGroup().addTo(map);
let marked = "";
function markFaults(faults) {
  if (marked === JSON.stringify(faults)) return;
  marked = JSON.stringify(faults);
  marks.clearLayers();
  for (const { box, words } of faults) cover(box, words === "damaged" ? "fault damaged" : "fault", words).addTo(marks);
}

// Tiles have arrived.
function renew() {
  state.isSettled = false;
  squares.renew();
  if (state.over) squaresOver.renew();
  whenDrawn(() => {
    choosePlace(places.chosen, { byItself: true });
    setPins(places.pins);
    showExactMean().catch(showProblem);
  });
}

let timer = null;
let shownVersion = 0;
async function showStatus() {
  const { built, problem, faults, version = 0, tiles, awaited = 0 } = await source.status();
  markFaults(faults);
  if (problem) showProblem({ message: problem });
  if (version !== shownVersion) renew();
  shownVersion = version;
  byId("arrivals").hidden = !awaited;
  byId("arrivals").textContent = awaited
    ? `${tiles - awaited} of ${tiles} tiles are there. Others appear as they arrive.`
    : "";
  byId("building").hidden = built >= 1 || timer === null;
  byId("building").querySelector("progress").value = built;
  clearTimeout(timer);
  if (built < 1 || awaited) timer = setTimeout(() => showStatus().catch(showProblem), 700);
}

export function setUpStatus() {
  markFaults(data.faults);
  source.onDamage = () => showStatus().catch(showProblem);
  whenDrawn(source.onDamage);
}
