// Figures, times and paths as people read them.

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 100 ? 1 : 0)}\u00a0${units[power]}`;
}

/**
 * @param {number} number
 * @param {string} thing
 */
export function count(number, thing) {
  return `${number.toLocaleString()} ${thing}${number === 1 ? "" : "s"}`;
}

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 60) return `${Math.round(seconds)}\u00a0s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)}\u00a0min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)}\u00a0h` : count(Math.round(seconds / 86_400), "day");
}

/**
 * @param {number} ms since 1970
 * @param {boolean} brief whether to leave out the time of day
 */
export function time(ms, brief = false) {
  const date = new Date(ms);
  if (Number.isNaN(date.getTime())) return "";
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  /** @type {Intl.DateTimeFormatOptions} */
  const clock = brief ? {} : { hour: "numeric", minute: "2-digit" };
  return date.toLocaleString([], { year, month: "short", day: "numeric", ...clock }).replaceAll(" ", "\u00a0");
}

/** @param {string[]} names */
export function list(names) {
  return new Intl.ListFormat("en").format(names.map(plain));
}

/** @param {import("./types.js").Peer} peer */
export function contact(peer) {
  if (peer.in_reach) return peer.connected ? "Connected" : "In reach through others";
  return peer.heard_s === null ? "Never heard" : `Last heard ${peer.heard_at_least ? "at least " : ""}${span(peer.heard_s)} ago`;
}

/**
 * Someone else's text, with bytes that are not UTF-8, and characters that hide or reorder what
 * follows, spelled out.
 * @param {string} text
 */
export function plain(text) {
  const spell = (/** @type {string} */ found) => `\\u{${found.charCodeAt(0).toString(16)}}`;
  return text.replace(/\0([0-9a-f]{2})/g, "\\x$1").replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, spell);
}

/** @param {string} path */
export function nameOf(path) {
  return path.slice(path.lastIndexOf("/") + 1);
}

/** @param {string} path */
export function parentOf(path) {
  return path.slice(0, path.lastIndexOf("/")) || "/";
}

/**
 * @param {string} folder
 * @param {string} rest
 */
export function join(folder, rest) {
  return `${folder.replace(/\/$/, "")}/${rest}`;
}

/**
 * The address of the page that shows a folder.
 * @param {string} path
 * @param {"files" | "history" | "space"} view
 */
export function folderLink(path, view = "files") {
  return `#/${view}${path.split("/").map(encodeURIComponent).join("/")}`;
}

/** @param {import("./types.js").Role | null} role */
export function usesFiles(role) {
  return role === "admin" || role === "member" || role === "guest";
}

/**
 * The parts of the tree that the user starts from, the usual one first. A guest has only the last.
 * @param {import("./types.js").Status} status
 */
export function placesOf({ name, role }) {
  const all = [{ label: "My files", top: `/home/${name}` }, { label: "Team files", top: "/" }, { label: "Shared with me", top: "/shared" }];
  return role === "guest" ? all.slice(-1) : all;
}
