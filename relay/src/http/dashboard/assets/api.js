// The node's API, as far as the page reads it. `/api/openapi.json` describes the whole.

/**
 * @typedef {{ p50_us: number, p99_us: number }} Quantiles
 * @typedef {Record<string, { received: number, sent: number }>} Flows
 * @typedef {{ height: number, transactions: number, weight: number, fees_sat: number,
 *   interval_s: number | null, due_in_ms: number | null }} OpenBlock
 * @typedef {{ address: string, state: string, log_size: number, error: string | null }} Upstream
 * @typedef {{ role: string, key: string, name?: string, mint: string | null, epoch: number,
 *   height: number, tip: string, log_size: number, final_size: number, stalled: string | null,
 *   warnings: string[], least_fee_sat_per_kvb: number,
 *   upstreams: Upstream[] | null, chain: string, max_block_weight: number, open_block: OpenBlock,
 *   decision?: number, version: string }} Status
 * @typedef {{ bytes: Flows, to_accepted: Quantiles | null, to_final: Quantiles | null,
 *   samples: { accepted_per_s: number, rejected_per_s: number }[] }} Meters
 * @typedef {{ key: string, stake: number, name: string | null, alive: boolean | null }} Member
 * @typedef {{ agent: string, host: string | null }} Hosting
 * @typedef {{ key: string, name: string, up: boolean, final_size: number, bandwidth: Flows,
 *   storage: { disk_bytes: number, free_bytes: number }, to_final: Quantiles | null }} Reporter
 * @typedef {{ kind: string, subject: string, name: string, detail: string, raised_us: number,
 *   cleared_us: number | null }} Alert
 * @typedef {{ stale: boolean, nodes: Reporter[], alerts: Alert[],
 *   churn: { up: number, joined: number, left: number } }} Operations
 * @typedef {{ level: string, index: number, proof: string[], checkpoint: { size: number },
 *   entry: { kind: string, epoch: number, time_us: number, height: number, fee_sat?: number,
 *   weight?: number } }} Receipt
 * @typedef {{ kind: string, time_us: number, batch: number, peer: string | null,
 *   peer_address: string | null }} Hop
 * @typedef {{ key: string, api: string | null }} Peer
 * @typedef {{ height: number, block: string, position: number }} BlockProof
 */

const PATIENCE_MS = 5000;

/**
 * The answer of a route, or null if there is no such thing.
 * @template T
 * @param {string} path
 * @returns {Promise<T | null>}
 */
export async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 404) return null;
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/**
 * A chart. The page may parse no string as markup, so the browser is asked for a document.
 * @param {string} name
 * @param {Element} frame
 * @returns {Promise<Element>}
 */
export function chart(name, { clientWidth, clientHeight }) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("GET", `dashboard/chart/${name}?width=${clientWidth}&height=${clientHeight}`);
    request.responseType = "document";
    request.timeout = PATIENCE_MS;
    request.onloadend = () => {
      const svg = request.responseXML?.documentElement;
      if (svg) resolve(svg);
      else reject(new Error(`the ${name} chart has not come`));
    };
    request.send();
  });
}
