// Calls to the server, and who is signed in.

import { forPage } from "./advice.js";
import { changeCount } from "./dom.js";

/** @typedef {import("./types.js").Replies} Replies */

export const SILENT = "This device does not answer. Check that Packmule still runs on it.";
/** A login is told nothing of the team's changes, so its page looks again this often. */
const LOGIN_REFRESH_MS = 10_000;

/** What the server last said. */
export const session = /** @type {import("./types.js").Session} */ ({ login: null, running: false, set_up: true, metered: false });

/**
 * The whole address of one of the server's paths. A proxy may show the page under a path of its own.
 * @param {string} path
 * @param {Record<string, string>} [query]
 */
export function address(path, query) {
  return location.origin + location.pathname.replace(/\/[^/]*$/, "") + path + (query ? `?${new URLSearchParams(query)}` : "");
}

/**
 * @param {string} url
 * @param {RequestInit} request
 */
export async function ask(url, request) {
  const response = await fetch(url, request).catch(() => {
    throw new Error(SILENT);
  });
  if (!response.ok) throw failure(await response.text(), response.status);
  return response;
}

/**
 * @template {keyof Replies} C
 * @param {C} name
 * @param {object} fields
 * @param {AbortSignal | null} signal
 * @returns {Promise<Replies[C]>}
 */
export async function call(name, fields = {}, signal = null) {
  const body = JSON.stringify({ call: name, ...fields });
  return (await ask(address("/api"), { method: "POST", body, signal })).json();
}

/**
 * Posts a large body, which fetch cannot do with progress.
 * @param {string} url
 * @param {Blob} body
 * @param {(share: number) => void} progress from 0 to 1
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
export function transmit(url, body, progress, signal) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open("POST", url);
    request.upload.onprogress = (event) => progress(event.loaded / (body.size || 1));
    request.onloadend = () => {
      signal.removeEventListener("abort", abort);
      if (request.status >= 200 && request.status < 300) resolve(request.responseText);
      else if (request.status) reject(failure(request.responseText, request.status));
      else reject(new Error("The upload was cut off. Check the connection and the room on this device."));
    };
    signal.addEventListener("abort", abort);
    request.send(body);
  });
}

/**
 * Changes whenever the tree may have.
 * @param {import("./types.js").Status | null} status
 */
export function treeEpoch(status) {
  return `${changeCount()} ${status ? status.log.heads : Math.floor(Date.now() / LOGIN_REFRESH_MS)}`;
}

/**
 * Changes whenever a file's state may have.
 * @param {import("./types.js").Status | null} status
 */
export function epoch(status) {
  return JSON.stringify([treeEpoch(status), status?.files, status?.out_of_reach, status?.locked, status?.peers.map((peer) => peer.in_reach)]);
}

/**
 * Where WebDAV has one version of a file.
 * @param {string} path
 * @param {string | null} version
 */
export function fileAddress(path, version) {
  const encode = (/** @type {string} */ name) => encodeURIComponent(name).replace(/%00([0-9a-f]{2})/g, "%$1");
  return address(`/dav${path.split("/").map(encode).join("/")}`, version ? { version } : undefined);
}

/** A request that the server has refused. */
export class Refusal extends Error {
  /**
   * @param {string} words as the agent said them
   * @param {number} status
   */
  constructor(words, status) {
    super(words ? forPage(words) : `The device answered with status ${status}.`);
    this.words = words;
    this.status = status;
  }
}

/**
 * @param {string} body an error of the API, plain text, or a proxy's own page
 * @param {number} status
 */
function failure(body, status) {
  if (body.trimStart().startsWith("<")) return new Refusal(status === 413 ? "The proxy refuses an upload of this size." : SILENT, status);
  return new Refusal(body.startsWith('{"kind"') ? String(JSON.parse(body).message) : body.trim(), status);
}
