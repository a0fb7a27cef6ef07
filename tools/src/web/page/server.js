// Calls to the server. Addresses start from the origin, since the page's own may hold a password.

/** @typedef {import("./types.js").Replies} Replies */

const SILENT = "This device does not answer. Check that Packmule still runs on it.";

/**
 * @param {string} path
 * @param {RequestInit} request
 */
export async function ask(path, request) {
  const response = await fetch(location.origin + path, request).catch(() => {
    throw new Error(SILENT);
  });
  if (!response.ok) throw failure(await response.text(), response.status);
  return response;
}

/**
 * @template {keyof Replies} C
 * @param {C} name
 * @param {object} fields
 * @returns {Promise<Replies[C]>}
 */
export async function call(name, fields = {}) {
  const body = JSON.stringify({ call: name, ...fields });
  const signal = name === "status" ? AbortSignal.timeout(20_000) : null;
  return (await ask("/api", { method: "POST", body, signal })).json();
}

/**
 * Sends a file, which fetch cannot do with progress.
 * @param {"PUT" | "POST"} method
 * @param {string} path
 * @param {File} file
 * @param {(bytes: number) => void} progress
 * @param {AbortSignal} signal
 * @returns {Promise<void>}
 */
export function transmit(method, path, file, progress, signal) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open(method, location.origin + path);
    request.setRequestHeader("X-OC-Mtime", String(Math.floor(file.lastModified / 1000)));
    request.upload.onprogress = (event) => progress(event.loaded);
    request.onloadend = () => {
      signal.removeEventListener("abort", abort);
      if (request.status >= 200 && request.status < 300) resolve();
      else if (request.status) reject(failure(request.responseText, request.status));
      else reject(new Error("The upload was cut off. Check the connection and the room on this device."));
    };
    signal.addEventListener("abort", abort);
    request.send(file);
  });
}

/**
 * Changes whenever a file's state may have.
 * @param {import("./types.js").Status} status
 */
export function epoch(status) {
  return JSON.stringify([status.log.heads, status.files, status.peers.map((peer) => peer.in_reach)]);
}

/**
 * Where WebDAV has a path of the tree.
 * @param {string} path
 */
export function davPath(path) {
  const encode = (/** @type {string} */ name) => encodeURIComponent(name).replace(/%00([0-9a-f]{2})/g, "%$1");
  return `/dav${path.split("/").map(encode).join("/")}`;
}

/**
 * @param {string} body an error of the API, or plain text
 * @param {number} status
 */
function failure(body, status) {
  const text = body.startsWith('{"kind"') ? String(JSON.parse(body).message) : body.trim();
  return new Error(text ? text[0].toUpperCase() + text.slice(1) : `The device answered with status ${status}.`, { cause: status });
}
