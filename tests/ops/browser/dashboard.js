// Drives the dashboard for `tests/ops/dashboard.rs`, with which it exchanges lines.
//
// With COOPMINT_SCREENSHOTS set to a folder, it leaves pictures there.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

const PATIENCE_MS = 30_000;
const RATE = "#figures div:first-child b";

const lines = createInterface(process.stdin)[Symbol.asyncIterator]();
const hear = async () => JSON.parse((await lines.next()).value);
/** @type {{ relay: string, lone: string, name: string, txid: string }} */
const { relay, lone, name, txid } = await hear();

const onPath = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
const executablePath = process.env.COOPMINT_CHROMIUM ?? onPath.find(existsSync);
assert(executablePath, "chromium is not on the PATH: run scripts/test, or set COOPMINT_CHROMIUM");
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic"],
});
const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, locale: "en-GB" });
page.setDefaultTimeout(PATIENCE_MS);

/** @type {string[]} */
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("dialog", (dialog) => faults.push(`a dialog opened: ${dialog.message()}`));
page.on("console", (message) => {
  if (/Content Security Policy|Trusted/.test(message.text())) faults.push(message.text());
});
page.on("request", (request) => {
  if (![relay, lone].some((node) => request.url().startsWith(node))) faults.push(request.url());
});

/**
 * @param {string} selector
 * @param {string | RegExp} hasText
 */
const see = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

/** @param {string} title */
async function picture(title) {
  const folder = process.env.COOPMINT_SCREENSHOTS;
  if (folder) await page.screenshot({ path: join(folder, `${title}.png`), fullPage: true });
}

/**
 * Waits until a chart's bold line is not flat, and then until it has moved on.
 * @param {string} chart
 */
async function seeMove(chart) {
  const line = `#${chart} polyline[stroke-width="2"]`;
  const lineOtherThan = (/** @type {string} */ old) =>
    page.waitForFunction(
      ([line, old]) => {
        const points = [...document.querySelectorAll(line)].map((it) => it.getAttribute("points"));
        const heights = new Set(points.join(" ").match(/,\d+/g));
        return heights.size > 1 && points.join() !== old && points.join();
      },
      [line, old],
    );
  await lineOtherThan(String(await (await lineOtherThan("")).jsonValue()));
}

try {
  const response = await page.goto(relay);
  assert.match(response?.headers()["content-security-policy"] ?? "", /^default-src 'none'/);
  await see("#nodes tr", "Relay");
  assert.equal(await page.locator("#name").textContent(), name);
  assert.equal(await page.locator("#nodes tr:last-child bdi").textContent(), name);
  assert.equal(await page.locator("#name *, #nodes img, #nodes b").count(), 0);
  await see("#nodes .tag", "Operations");
  await see("#countdown", /0:0\d/);
  assert.equal(await page.locator("#alerts li.bad", { hasText: "mint" }).count(), 0);

  await page.getByRole("searchbox").fill(txid);
  await page.getByRole("button", { name: "Find" }).click();
  await see("#payment", "No such payment");
  await see(RATE, /^0/);
  console.log("load");
  await see(RATE, /^([5-9]|[1-9]\d)/);
  await seeMove("throughput");
  await seeMove("latency");
  await see("#payment dd", txid);
  for (const step of ["took it from a client", "Forwarded to", "accepted it", "Sealed in block"]) {
    await see("#payment .trace li", step);
  }
  await picture("desk");

  console.log("kill the mint");
  const killed = await hear();
  await see("#alerts li.bad", `The mint went down · ${killed}`);
  await see("#nodes tr", new RegExp(`${killed}.*Down`));
  await see("#nodes tr", /Up.*Mint/);
  await page.emulateMedia({ colorScheme: "dark" });
  await picture("alert");

  await page.emulateMedia({ colorScheme: "light" });
  await page.setViewportSize({ width: 375, height: 800 });
  for (const [language, words] of [
    ["ja", "ミントが停止しました"],
    ["es", "La ceca se ha caído"],
  ]) {
    await page.locator("#language").selectOption(language);
    await see("#alerts", words);
    assert(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  }
  await picture("phone");

  await page.goto(lone);
  await see("#about", "Mint");
  await see("#state", "All well");
  await see("#block dd", "100 sat/kvB");
  await page.locator("#throughput svg").waitFor();
  assert.deepEqual(faults, []);
} catch (error) {
  console.error(faults, await page.locator("body").innerText());
  throw error;
} finally {
  await browser.close();
  process.stdin.destroy();
}
