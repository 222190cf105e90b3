// This node's own figures: who it is, its rates and waits, its traffic and the open block.

import { byId, facts, fill, make, table } from "./dom.js";
import { NONE, brief, bytes, number, percent, say, wait } from "./text.js";

/** @import { Flows, Meters, Quantiles, Status } from "./api.js" */

/** The seconds that a shown rate is the mean of. */
const SPAN = 5;

/** @type {{ at_ms: number, flows: Flows }[]} */
const readings = [];
/** @type {{ due_ms: number, interval_ms: number } | null} */
let seal = null;

/** @param {Status} status */
export function showIdentity(status) {
  document.title = ["Coopmint", status.name].filter(Boolean).join(" · ");
  fill("name", status.name ?? "");
  fill("about", [say(`role.${status.role}`), status.chain, status.key].join(" · "));
  fill("version", `Coopmint ${status.version}`);
}

/**
 * @param {Status} status
 * @param {Meters} meters
 */
export function showFigures(status, meters) {
  const recent = meters.samples.slice(-SPAN);
  const mean = (/** @type {"accepted_per_s" | "rejected_per_s"} */ field) =>
    recent.reduce((sum, sample) => sum + sample[field] / recent.length, 0);
  const waits = (/** @type {Quantiles | null} */ times) => [
    wait(times?.p50_us),
    times ? say("figure.p99", { time: wait(times.p99_us) }) : say("figure.unasked"),
  ];
  const rate = mean("accepted_per_s");
  const figures = {
    rate: [
      number(rate, { maximumFractionDigits: rate < 10 ? 1 : 0 }),
      say("figure.rejected", { count: mean("rejected_per_s") }),
    ],
    accepted: waits(meters.to_accepted),
    final: waits(meters.to_final),
    ledger: [
      number(status.final_size),
      say("figure.tail", { count: status.log_size - status.final_size, epoch: status.epoch }),
    ],
  };
  const tiles = Object.entries(figures).map(([name, [value, note]]) =>
    make(
      "div",
      make("dt", say(`figure.${name}`)),
      make("dd", make("b", value), make("small", note)),
    ),
  );
  fill("figures", ...tiles);
}

/** @param {Meters} meters */
export function showTraffic({ bytes: flows }) {
  const at_ms = performance.now();
  const then = readings.at(0);
  readings.push({ at_ms, flows });
  if (readings.length > SPAN) readings.shift();
  const rate = (/** @type {string} */ purpose, /** @type {"received" | "sent"} */ way) => {
    if (!then) return NONE;
    // A node that has restarted counts from zero again.
    const moved = Math.max(0, flows[purpose][way] - (then.flows[purpose]?.[way] ?? 0));
    return bytes((1000 * moved) / (at_ms - then.at_ms));
  };
  const rows = Object.keys(flows).map((purpose) => [
    say(`purpose.${purpose}`),
    rate(purpose, "received"),
    rate(purpose, "sent"),
  ]);
  fill("traffic", ...table([say("purpose"), say("received"), say("sent")], rows));
}

/** @param {Status} status */
export function showBlock({ open_block: block, max_block_weight, least_fee_sat_per_kvb, tip }) {
  // The node says how long is left, so the reader's clock need not agree with its own.
  seal =
    block.due_in_ms === null || block.interval_s === null
      ? null
      : { due_ms: performance.now() + block.due_in_ms, interval_ms: 1000 * block.interval_s };
  fill("height", say("block.height", { height: block.height }));
  const pairs = facts([
    [say("block.payments"), number(block.transactions)],
    [say("block.full"), percent(block.weight / max_block_weight)],
    [say("block.fees"), say("sat", { count: block.fees_sat })],
    [say("block.least"), say("fee.rate", { count: least_fee_sat_per_kvb })],
    [say("block.parent"), make("code", brief(tip))],
  ]);
  fill("block", ...pairs);
  showCountdown();
}

export function showCountdown() {
  const bar = /** @type {HTMLProgressElement} */ (byId("elapsed"));
  if (!seal) {
    bar.value = 0;
    return fill("countdown", NONE, " ", make("small", say("block.unscheduled")));
  }
  const left_ms = Math.max(0, seal.due_ms - performance.now());
  const seconds = Math.ceil(left_ms / 1000);
  const clock = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
  bar.value = 1 - left_ms / seal.interval_ms;
  fill("countdown", clock, " ", make("small", say("block.until")));
}
