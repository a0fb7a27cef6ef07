// The sides of a conflict next to each other, and choosing among them.

import { attempt, sheet, toast } from "./dialogs.js";
import { h, refresh } from "./dom.js";
import { download } from "./downloads.js";
import { rename } from "./moving.js";
import { author, button, empty, name } from "./parts.js";
import { preview } from "./pictures.js";
import { ask, call, fileAddress, treeEpoch } from "./server.js";
import { folderLink, nameOf, plain, size, time, usesFiles } from "./words.js";

/** @typedef {import("./types.js").Entry} Entry */

/** How much of a text is shown. */
const EXCERPT = 16 << 10;
/** A search reads the whole tree, so it rests this many times as long as it took. */
const REST = 20;

const found = { epoch: "", busy: false, paths: /** @type {string[]} */ ([]) };

/**
 * The conflicts that the last search found. The status alone would leave out clashes of names.
 * @param {import("./types.js").Status} status
 */
export function knownConflicts(status) {
  if (status.locked || !status.joined || !usesFiles(status.role)) return [];
  if (found.epoch !== treeEpoch(status) && !found.busy) search(treeEpoch(status));
  return [...new Set([...status.conflicts, ...found.paths])];
}

/** @param {string} epoch */
async function search(epoch) {
  const started = performance.now();
  found.busy = true;
  const paths = await call("conflicts").catch(() => null);
  if (paths) Object.assign(found, { epoch, paths });
  refresh();
  setTimeout(() => (found.busy = false), Math.max(REST * (performance.now() - started), paths ? 0 : 5000));
}

/** @param {string} path any of its rows */
export function openConflict(path) {
  /** @type {Map<string | null, string[] | null>} by version */
  const texts = new Map();
  sheet(`Conflict: ${nameOf(path)}`, async (status, dialog) => {
    const sides = await call("sides", { path });
    if (sides.length < 2) {
      found.paths = found.paths.filter((other) => other !== path);
      return empty("check", "There is no conflict any more", "Only one of them has this name now.");
    }
    for (const { entry } of sides) if (!texts.get(entry.version)) texts.set(entry.version, await linesOf(entry));
    const mayChoose = !status?.retired && sides.every(({ entry, writable }) => writable && entry.kind !== "folder");
    const keep = (/** @type {Entry} */ entry) => attempt(async () => {
      const kept = await call("keep", { path: entry.path, version: entry.version });
      found.paths = found.paths.filter((other) => other !== kept);
      dialog.close();
      toast(`Kept that version of ${plain(nameOf(kept))}. The other is in the history.`);
    });
    const columns = sides.map(({ entry, written, writable }, nth) => {
      const about = written ? `by ${author(written)}` : nameOf(entry.path);
      const others = new Set(sides.flatMap((side) => side.entry !== entry && texts.get(side.entry.version) || []));
      const lines = texts.get(entry.version)?.map((line) => h(others.size > 0 && !others.has(line) ? "mark" : "span", "", `${line}\n`));
      return h("section", { class: "side", "data-key": entry.version ?? entry.path },
        h("h3", "", written ? author(written) : "A folder"),
        h("p", "muted", name(nameOf(entry.path)), written && h("br"), written && `${time(written.time_ms)} · ${size(entry.size)}`),
        lines ? h("pre", { tabindex: 0 }, lines, entry.size > EXCERPT && "…") : preview(entry),
        h("div", "actions",
          mayChoose && button("Keep this one", () => keep(entry), { look: "primary", about }),
          entry.kind === "folder" ? h("a", { class: "button", href: folderLink(entry.path) }, "Open") : button("Download", () => download(entry), { about }),
          nth > 0 && writable && !status?.retired && button("Keep both", () => rename(entry.path, () => dialog.close(), "Keep both: name this one"), { about })));
    });
    return [h("p", "muted", "These were written in two places at once. Keep one, or keep both under different names."), h("div", "sides", columns)];
  }, "sheet wide");
}

/**
 * The first lines of a file, if it is text and in reach.
 * @param {Entry} entry
 */
async function linesOf({ path, kind, version, size: bytes }) {
  if (kind !== "file" || bytes === 0) return null;
  try {
    if (!(await call("reach", { path, version })).whole) return null;
    const response = await ask(fileAddress(path, version), { headers: { Range: `bytes=0-${EXCERPT - 1}` } });
    const text = new TextDecoder("utf-8", { fatal: true }).decode(await response.arrayBuffer(), { stream: true });
    return text.includes("\0") ? null : text.trimEnd().split(/\r?\n/).map((line) => line.split("\t").map(plain).join("\t"));
  } catch {
    return null;
  }
}
