// The dashboard: asks the node every second while the page is in view, and shows what it says.

import { chart, get } from "./api.js";
import { showAlerts, showBackbone, showUpstreams } from "./backbone.js";
import { byId } from "./dom.js";
import { showBlock, showCountdown, showFigures, showIdentity, showTraffic } from "./figures.js";
import { follow, search } from "./search.js";
import { LANGUAGES, preferred, speak } from "./text.js";

/** @import { Hosting, Member, Meters, Operations, Status } from "./api.js" */

const REFRESH_MS = 1000;
const COUNTDOWN_MS = 200;

const languages = /** @type {HTMLSelectElement} */ (byId("language"));
const txid = /** @type {HTMLInputElement} */ (byId("txid"));
/** @type {Operations | null} */
let operations = null;

async function refresh() {
  /** @type {[Status | null, Meters | null]} */
  const [status, meters] = await Promise.all([get("api/status"), get("api/meters")]);
  if (!status || !meters) throw new Error("this is not a node");
  showIdentity(status);
  showFigures(status, meters);
  showBlock(status);
  showTraffic(meters);
  await Promise.all([draw("throughput"), draw("latency"), refreshNetwork(status), follow()]);
  showAlerts(status, operations);
}

/** @param {Status} status */
async function refreshNetwork(status) {
  if (status.decision === undefined) return showUpstreams(status.upstreams ?? []);
  /** @type {[{ members: Member[] } | null, Hosting[] | null, Operations | null]} */
  const [roster, agents, overview] = await Promise.all([
    get("api/roster"),
    get("api/agents"),
    get("api/operations"),
  ]);
  operations = overview;
  showBackbone(status, roster?.members ?? [], agents ?? [], operations);
}

/** @param {string} name */
async function draw(name) {
  byId(name).replaceChildren(await chart(name, byId(name)));
}

async function keepFresh() {
  const start_ms = performance.now();
  if (!document.hidden) {
    try {
      await refresh();
      document.body.classList.remove("silent");
    } catch (error) {
      console.warn(error);
      document.body.classList.add("silent");
      showAlerts(null, operations);
    }
  }
  setTimeout(keepFresh, start_ms + REFRESH_MS - performance.now());
}

/** The address names the payment that is shown, so that it can be passed on. */
function searchAddress() {
  txid.value = location.hash.slice(1);
  return search(txid.value);
}

languages.append(...Object.entries(LANGUAGES).map(([code, name]) => new Option(name, code)));
languages.value = preferred();
languages.addEventListener("change", async () => {
  history.replaceState(null, "", `?lang=${languages.value}${location.hash}`);
  await speak(languages.value);
  await search(txid.value);
});
byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  history.replaceState(null, "", `#${encodeURIComponent(txid.value.trim())}`);
  search(txid.value);
});
txid.addEventListener("input", () => txid.value || search(""));
addEventListener("hashchange", searchAddress);

await speak(languages.value);
searchAddress();
keepFresh();
setInterval(showCountdown, COUNTDOWN_MS);
