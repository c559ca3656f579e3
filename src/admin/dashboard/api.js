// Calls to the admin API.

import { token } from "./token.js";

const TIMEOUT_MS = 15_000;

export class ApiError extends Error {
  /** @param {number} status 0 when nothing answered. @param {string} detail */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/**
 * @param {string} method
 * @param {string} path Relative, so that the page also works under a reverse proxy's prefix.
 * @param {{query?: Record<string, string>, body?: object, file?: boolean}} [options]
 *   With `file` the answer is a Blob, and may take any time.
 * @returns {Promise<any>}
 */
export async function call(method, path, { query, body, file } = {}) {
  // fetch would throw on other characters, which would look like a server that is down.
  if (!/^[ -~]+$/.test(token())) throw new ApiError(401, "There is no usable token.");
  let response, text;
  try {
    response = await fetch(query ? `${path}?${new URLSearchParams(query)}` : path, {
      method,
      headers: { authorization: `Bearer ${token()}`, "content-type": "application/json" },
      body: body && JSON.stringify(body),
      signal: file ? null : AbortSignal.timeout(TIMEOUT_MS),
    });
    if (file && response.ok) return await response.blob();
    text = await response.text();
  } catch {
    throw new ApiError(0, "The server is not answering.");
  }
  if (response.ok) return JSON.parse(text);
  const explained = response.headers.get("content-type") === "application/problem+json";
  const detail = explained ? JSON.parse(text).detail : `The server answered ${response.status}.`;
  throw new ApiError(response.status, detail);
}
