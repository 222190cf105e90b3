// The rest of the network: the super peers and what they host, the relays, and the alerts.

import { byId, fill, make, table } from "./dom.js";
import { NONE, brief, bytes, moment, number, percent, say, wait } from "./text.js";

/** @import { Alert, Hosting, Member, Operations, Reporter, Status, Upstream } from "./api.js" */

/** `/api/operations` has the rest. */
const MAX_RELAYS = 50;
const GRAVE = ["mint-down", "stalled", "unreachable"];

/**
 * @param {Status} status
 * @param {Member[]} members
 * @param {Hosting[]} agents
 * @param {Operations | null} operations
 */
export function showBackbone(status, members, agents, operations) {
  const current = operations && !operations.stale ? operations : null;
  const reports = new Map(current?.nodes.map((node) => [node.key, node]));
  const stake = members.reduce((sum, member) => sum + member.stake, 0);
  const hosted = (/** @type {string} */ key) => {
    const others = agents.filter(({ agent, host }) => host === key && agent !== "mint");
    const mint = key === status.mint ? [make("span.tag.second", say("agent.mint"))] : [];
    return [...mint, ...others.map(({ agent }) => make("span.tag", say(`agent.${agent}`)))];
  };
  const seated = members.map((member) => {
    const report = reports.get(member.key);
    return [
      label(member.name || report?.name, member.key),
      presence(member.alive ?? report?.up),
      make("span.tags", ...hosted(member.key)),
      percent(member.stake / stake),
      ...measures(report),
    ];
  });
  const relays = [...reports.values()].filter(({ key }) => members.every((it) => it.key !== key));
  const following = relays
    .slice(0, MAX_RELAYS)
    .map((report) => [
      label(report.name, report.key),
      presence(report.up),
      make("span.muted", say("role.relay")),
      NONE,
      ...measures(report),
    ]);
  const columns = ["name", "state", "hosts", "stake", "entries", "final", "bandwidth", "disk"];
  show("backbone", current ? say("churn", current.churn) : "", columns, [...seated, ...following]);
}

/** @param {Upstream[]} upstreams */
export function showUpstreams(upstreams) {
  const tones = /** @type {Record<string, string>} */ ({
    primary: "first",
    down: "bad",
    banned: "bad",
  });
  const rows = upstreams.map(({ address, state, error, log_size }) => [
    address,
    make(`span.tag.${tones[state] ?? ""}`, say(`upstream.${state}`)),
    make("bdi", error ?? ""),
    number(log_size),
  ]);
  show("upstreams", "", ["name", "state", "error", "entries"], rows);
}

/**
 * @param {string} title
 * @param {string} summary
 * @param {string[]} columns
 * @param {(Node | string)[][]} rows
 */
function show(title, summary, columns, rows) {
  byId("network").hidden = rows.length === 0;
  fill("network-title", say(title));
  fill("summary", summary);
  fill(
    "nodes",
    ...table(
      columns.map((column) => say(`column.${column}`)),
      rows,
    ),
  );
}

/**
 * Anyone may take any name, so the key is always beside it.
 * @param {string | undefined} name
 * @param {string} key
 */
function label(name, key) {
  const code = make("code", brief(key));
  code.title = key;
  return make("span", make("bdi", name || say("unnamed")), code);
}

/** @param {boolean | undefined} up */
function presence(up) {
  if (up === undefined) return make("span.tag", say("state.unknown"));
  return up ? make("span.tag.first", say("state.up")) : make("span.tag.bad", say("state.down"));
}

/** @param {Reporter | undefined} report */
function measures(report) {
  if (!report?.up) return [NONE, NONE, NONE, NONE];
  const moved = Object.values(report.bandwidth).reduce((sum, it) => sum + it.received + it.sent, 0);
  return [
    number(report.final_size),
    wait(report.to_final?.p50_us),
    `${bytes(moved)}/s`,
    report.storage.disk_bytes > 0 ? bytes(report.storage.free_bytes) : NONE,
  ];
}

/**
 * Shows the agent's alerts, after what this node knows for itself. With no status, it is unreachable.
 * @param {Status | null} status
 * @param {Operations | null} operations
 */
export function showAlerts(status, operations) {
  const agents = operations?.alerts ?? [];
  const open = agents.filter((alert) => alert.cleared_us === null);
  const isKnown = open.some(({ kind, subject }) => kind === "stalled" && subject === status?.key);
  const warnings = status?.warnings.filter((warning) => warning !== status.stalled) ?? [];
  const own = [
    ...(status ? [] : [item("unreachable", true, [])]),
    ...(status?.stalled && !isKnown ? [item("stalled", true, [status.stalled])] : []),
    ...warnings.map((warning) => item("warning", true, [warning])),
    ...(status && operations?.stale ? [item("stale", true, [])] : []),
  ];
  const cleared = agents.filter((alert) => alert.cleared_us !== null);
  const items = [...own, ...open.map(fromAgent), ...cleared.map(fromAgent)];
  fill("alerts", ...(items.length > 0 ? items : [make("li.first", say("alerts.none"))]));

  const count = own.length + open.length;
  const [tone, state] = !status
    ? ["bad", say("state.down")]
    : count > 0
      ? ["warn", say("state.alerts", { count })]
      : ["first", say("state.well")];
  fill("state", make(`span.tag.${tone}`, state));
}

/** @param {Alert} alert */
function fromAgent({ kind, subject, name, detail, raised_us, cleared_us }) {
  const when =
    cleared_us === null
      ? say("alerts.since", { time: moment(raised_us) })
      : say("alerts.cleared", { time: moment(cleared_us) });
  const element = item(kind, cleared_us === null, [name || brief(subject), detail]);
  element.append(make("small", when));
  return element;
}

/**
 * @param {string} kind
 * @param {boolean} isOpen
 * @param {string[]} notes
 */
function item(kind, isOpen, notes) {
  const tone = !isOpen ? "" : GRAVE.includes(kind) ? "bad" : "warn";
  const words = notes.filter(Boolean).flatMap((note) => [" · ", make("bdi", note)]);
  return make(`li.${tone}`, make("b", say(`alert.${kind}`)), ...words);
}
