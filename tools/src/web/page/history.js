// Who changed what in a folder, and when.

import { openDetails } from "./details.js";
import { h } from "./dom.js";
import { Pager, author, button, card, empty, heading, name, row, rows } from "./parts.js";
import { call, treeEpoch } from "./server.js";
import { folderLink, time } from "./words.js";

/** @type {Record<string, string | undefined>} */
const VERBS = { added: "Added", modified: "Changed", moved: "Moved", deleted: "Deleted", restored: "Restored" };

let shown = { path: "", pager: new Pager(), key: "", changes: /** @type {import("./types.js").Change[]} */ ([]) };

/**
 * @param {import("./types.js").Status} status
 * @param {string} path
 */
export async function historyView(status, path) {
  if (shown.path !== path) shown = { path, pager: new Pager(), key: "", changes: [] };
  const key = `${shown.pager.skip} ${treeEpoch(status)}`;
  if (shown.key !== key) Object.assign(shown, { changes: await call("log", { path, skip: shown.pager.skip }), key });
  const top = path.replace(/\/?$/, "/");
  const inside = (/** @type {string} */ whole) => name(whole.startsWith(top) ? whole.slice(top.length) : whole);
  const lines = shown.changes.map((change) => row({
    icon: change.folder ? "folder" : "file",
    title: inside(change.path),
    detail: [VERBS[change.change] ?? change.change, change.from && " from ", change.from && inside(change.from), ` by ${author(change)} · ${time(change.time_ms)}`],
    end: button("Details of", () => openDetails(change.path, true), { icon: "info", look: "bare", about: change.path }),
  }));
  return [
    heading("History", ["What was done in ", path === "/" ? "the whole tree" : name(path), ", the latest first."], h("a", { class: "button", href: folderLink(path) }, "Back to the folder")),
    card("", lines.length > 0 ? rows(lines) : empty("clock", "Nothing has happened here", "Changes show here once news of them arrives."), shown.pager.buttons(lines.length)),
  ];
}
