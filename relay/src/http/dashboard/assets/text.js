// Words from the message files, and numbers as the reader's language writes them.

import { get } from "./api.js";

/** @type {Record<string, string>} */
export const LANGUAGES = { en: "English", es: "Español", ja: "日本語" };
export const NONE = "–";

let language = "en";
/** @type {Record<string, string>} */
let messages = {};

/** The language that the address asks for, or else the browser. */
export function preferred() {
  const asked = [new URLSearchParams(location.search).get("lang") ?? "", ...navigator.languages];
  const codes = asked.map((tag) => tag.split("-")[0]);
  return codes.find((code) => Object.hasOwn(LANGUAGES, code)) ?? "en";
}

/**
 * Loads a language, and writes the page's fixed words in it.
 * @param {string} code
 */
export async function speak(code) {
  messages = (await get(`dashboard/messages/${code}.json`)) ?? {};
  language = document.documentElement.lang = code;
  for (const element of document.querySelectorAll("[data-text]")) {
    element.textContent = say(element.getAttribute("data-text") ?? "");
  }
  for (const element of document.querySelectorAll("[data-label]")) {
    element.ariaLabel = say(element.getAttribute("data-label") ?? "");
    if (element instanceof HTMLInputElement) element.placeholder = element.ariaLabel;
  }
}

/**
 * A message with its blanks filled. A kind that a later release has added shows as its own name.
 * @param {string} name
 * @param {Record<string, string | number>} values
 */
export function say(name, values = {}) {
  const message = Object.hasOwn(messages, name) ? messages[name] : name.replace(/.*\./, "");
  return message.replace(/\{(\w+)\}/g, (_, blank) => {
    const value = values[blank];
    return typeof value === "number" ? number(value) : (value ?? "");
  });
}

/**
 * @param {number} value
 * @param {Intl.NumberFormatOptions} options
 */
export function number(value, options = { maximumFractionDigits: 0 }) {
  return value.toLocaleString(language, options);
}

/** @param {number} share */
export function percent(share) {
  return number(share, { style: "percent", maximumFractionDigits: 1 });
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  const digits = power > 0 ? { maximumSignificantDigits: 3 } : undefined;
  return `${number(count / 1000 ** power, digits)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

/** @param {number | undefined} time_us */
export function wait(time_us) {
  if (time_us === undefined) return NONE;
  const [scale, unit] = time_us < 1e6 ? [1e3, "ms"] : [1e6, "s"];
  return `${number(time_us / scale, { maximumSignificantDigits: 2 })} ${unit}`;
}

/** @param {number} time_us */
export function moment(time_us) {
  const options = /** @type {const} */ ({ dateStyle: "medium", timeStyle: "medium" });
  return new Date(time_us / 1000).toLocaleString(language, options);
}

/** @param {string} key */
export function brief(key) {
  return key.length > 24 ? `${key.slice(0, 12)}…${key.slice(-8)}` : key;
}
