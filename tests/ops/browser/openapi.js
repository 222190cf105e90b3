// Checks an OpenAPI description, and real answers against it. Both come as JSON on standard input.

import assert from "node:assert/strict";
import { json } from "node:stream/consumers";

import { Validator } from "@seriousme/openapi-schema-validator";
import { Ajv2020 } from "ajv/dist/2020.js";

/** @typedef {{ route: string, path: string, status: number, kind: string, body: unknown }} Answer */

const { description, answers } = /** @type {{ description: any, answers: Answer[] }} */ (
  await json(process.stdin)
);

const validator = new Validator();
const { valid, errors } = await validator.validate(description);
assert(valid, JSON.stringify(errors, null, 2));

/**
 * Clients must allow for new fields, but here a field that is not described is a fault.
 * @param {any} schema
 * @returns {any}
 */
function closed(schema) {
  if (Array.isArray(schema)) return schema.map(closed);
  if (typeof schema !== "object" || schema === null) return schema;
  const copy = Object.fromEntries(Object.entries(schema).map(([key, it]) => [key, closed(it)]));
  return schema.properties ? { additionalProperties: false, ...copy } : copy;
}

const { paths } = closed(validator.resolveRefs());
const ajv = new Ajv2020({ allErrors: true, allowUnionTypes: true });
const faults = new Set();
for (const { route, path, status, kind, body } of answers) {
  const content = paths[route].get.responses[status]?.content[kind];
  if (!content) faults.add(`${path}: ${status} ${kind} is not described`);
  else if (kind === "application/json" && !ajv.validate(content.schema, body)) {
    for (const { instancePath, message, params } of ajv.errors ?? []) {
      faults.add(
        `${route} ${instancePath.replace(/\d+/g, "N")} ${message} ${JSON.stringify(params)}`,
      );
    }
  }
}
for (const route of Object.keys(paths)) {
  const own = answers.filter((answer) => answer.route === route);
  if (own.every(({ status }) => status !== 200)) faults.add(`${route} never answered 200`);
}
assert(faults.size === 0, [...faults].join("\n"));
