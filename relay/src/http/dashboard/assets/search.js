// Finding a payment: its receipt, and its way through this node to the mint and a block.
//
// The page may ask no other node, so a hop links to the neighbour's own dashboard.

import { get } from "./api.js";
import { byId, facts, fill, make } from "./dom.js";
import { NONE, brief, moment, number, say } from "./text.js";

/** @import { BlockProof, Hop, Peer, Receipt } from "./api.js" */

/** @type {{ txid: string, isSealed: boolean } | null} */
let shown = null;

/** @param {string} text what the reader has typed */
export async function search(text) {
  const wanted = { txid: text.trim().toLowerCase(), isSealed: false };
  shown = wanted.txid ? wanted : null;
  /** @type {Node[]} */
  let content = [];
  if (/^[0-9a-f]{64}$/.test(wanted.txid)) {
    content = await look(wanted).catch((error) => [
      make("p", say("search.failed", { error: error.message })),
    ]);
  } else if (shown) {
    wanted.isSealed = true;
    content = [make("p", say("search.malformed"))];
  }
  // A later search may have overtaken this one.
  if (shown && shown !== wanted) return;
  byId("payment").hidden = !shown;
  keepingOpen(() => fill("payment", ...content));
}

/** Looks again for a payment that is in no block yet. */
export async function follow() {
  if (shown && !shown.isSealed) await search(shown.txid);
}

/** @param {() => void} change */
function keepingOpen(change) {
  const details = () => byId("payment").querySelector("details");
  const isOpen = details()?.open ?? false;
  change();
  details()?.toggleAttribute("open", isOpen);
}

/** @param {{ txid: string, isSealed: boolean }} wanted */
async function look(wanted) {
  const { txid } = wanted;
  /** @type {[Receipt | null, { hop?: Hop }[] | null, Peer[] | null]} */
  const [receipt, records, peers] = await Promise.all([
    get(`api/receipt/${txid}`),
    get(`api/activity/${txid}`),
    get("api/peers"),
  ]);
  if (!receipt) return [make("p", say("search.unknown"))];
  /** @type {BlockProof | null} */
  const block = await get(`api/proof/block/${txid}`);
  wanted.isSealed = block !== null;

  const hops = (records ?? []).flatMap(({ hop }) => (hop ? [step(hop, peers ?? [], txid)] : []));
  const { entry, index } = receipt;
  const ordered = say(entry.kind === "seal" ? "trace.coinbase" : "trace.accepted", { index });
  const sealed = block
    ? make("li", say("trace.sealed", block), make("small", make("code", block.block)))
    : make("li.warn", say("trace.unsealed", { height: entry.height }));
  const trace = make(
    "ol.trace",
    ...hops,
    make("li", ordered, make("small", moment(entry.time_us))),
    sealed,
  );
  return [
    make("h2", say("payment"), make("span.tag.first", say(receipt.level))),
    make(
      "div.columns",
      make("div", make("h3", say("receipt")), ...describe(receipt, txid)),
      make("div", make("h3", say("trace")), trace, make("p.muted", say("trace.check"))),
    ),
  ];
}

/**
 * @param {Receipt} receipt
 * @param {string} txid
 */
function describe(receipt, txid) {
  const { entry, proof, checkpoint } = receipt;
  const pairs = facts([
    [say("receipt.txid"), make("code", txid)],
    [say("receipt.entry"), say("receipt.place", { index: receipt.index, epoch: entry.epoch })],
    [say("receipt.fee"), entry.fee_sat === undefined ? NONE : say("sat", { count: entry.fee_sat })],
    [say("receipt.weight"), entry.weight === undefined ? NONE : number(entry.weight)],
    [say("receipt.proof"), say("receipt.hashes", { count: proof.length, size: checkpoint.size })],
  ]);
  const save = link(say("receipt.save"), `api/receipt/${txid}`);
  save.setAttribute("download", `${txid}.json`);
  const whole = make("pre", JSON.stringify(receipt, null, 2));
  return [
    make("dl.facts", ...pairs),
    make("details", make("summary", say("receipt.whole")), whole, save),
  ];
}

/**
 * @param {Hop} hop
 * @param {Peer[]} peers
 * @param {string} txid
 */
function step(hop, peers, txid) {
  const words = say(`trace.${hop.kind}`, { peer: brief(hop.peer_address ?? ""), count: hop.batch });
  const api = peers.find((peer) => peer.key === hop.peer && peer.api)?.api;
  const onward = api ? [" · ", link(say("trace.onward"), `http://${api}/#${txid}`)] : [];
  return make("li", words, make("small", moment(hop.time_us), ...onward));
}

/**
 * @param {string} words
 * @param {string} address
 */
function link(words, address) {
  const anchor = make("a", words);
  anchor.setAttribute("href", address);
  return anchor;
}
