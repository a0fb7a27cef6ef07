// What takes the space in a folder, and how long its history is kept.

import { openDetails } from "./details.js";
import { field, form, select } from "./dialogs.js";
import { h } from "./dom.js";
import { PAGE, bar, button, card, empty, facts, heading, name, row, rows } from "./parts.js";
import { call, treeEpoch } from "./server.js";
import { count, folderLink, nameOf, parentOf, size, span } from "./words.js";

/** @typedef {import("./types.js").Replies} Replies */

/** @type {[string, string][]} */
const SPANS = [["inherit", "As in the folder above"], ["7d", "A week"], ["30d", "30 days"], ["90d", "90 days"], ["365d", "A year"], ["forever", "For ever"], ["0s", "Not at all"]];

/** Measuring reads all that is under the folder, so it is done again only after a change. */
let measured = /** @type {{key: string, answers: [Replies["du"], Replies["retention"] | null, Replies["ls"]]} | undefined} */ (undefined);

/**
 * @param {import("./types.js").Status} status
 * @param {string} path
 */
export async function spaceView(status, path) {
  const key = `${path} ${treeEpoch(status)}`;
  if (measured?.key !== key) measured = { key, answers: await Promise.all([call("du", { path }), call("retention", { path }).catch(() => null), call("ls", { path, limit: 0 })]) };
  const [use, kept, { access }] = measured.answers;
  const lines = use.entries.slice(0, PAGE).map((entry) => row({
    key: entry.path,
    icon: entry.folder ? "folder" : "file",
    title: entry.folder && entry.files > 0 ? h("a", { href: folderLink(entry.path, "space") }, name(nameOf(entry.path))) : name(nameOf(entry.path)),
    detail: [
      bar([["good", entry.stored - entry.stored_history], ["warn", entry.stored_history], ["track", use.entries[0].stored - entry.stored]]),
      `${size(entry.stored)} stored`, entry.stored_history > 0 && `, ${size(entry.stored_history)} of it for history`,
    ],
    end: button("Details of", () => openDetails(entry.path, true), { icon: "info", look: "bare", about: nameOf(entry.path) }),
  }));
  const more = use.more + use.entries.length - lines.length;
  return [
    heading("Space", ["What ", path === "/" ? "the whole tree" : name(path), " takes on the team's devices. To free space, open an item's details and delete it for good."],
      path !== "/" && h("a", { class: "button", href: folderLink(parentOf(path), "space") }, "Up"),
      h("a", { class: "button", href: folderLink(path) }, "Back to the folder")),
    card("In all",
      facts([[count(use.files, "current file"), size(use.current)], ["Earlier versions and deleted files", size(use.history)], ["Stored for both, with redundancy", size(use.stored)]]),
      kept && h("div", "top",
        h("p", "grow muted", `History is kept ${kept.keep_s === null ? "for ever" : kept.keep_s === 0 ? "for no time" : `for ${span(kept.keep_s)}`}.`),
        access?.controllable && !status.retired && button("Change", () => keepFor(path), { look: "plain", about: "how long history is kept" }))),
    card("Largest first", lines.length > 0 ? rows(lines) : empty("folder", "Nothing is stored here", ""), more > 0 && h("p", "more muted", `And ${count(more, "smaller item")}.`)),
    use.users.length > 0 && card("By person, private files included", facts(use.users.map((user) => [user.name, size(user.stored)]))),
  ];
}

/** @param {string} path */
function keepFor(path) {
  const fields = field("Keep history for", select("keep", SPANS, "90d"), "Earlier versions and deleted files that are older than this are deleted for good.");
  form("How long is history kept?", fields, "Save", (data) => call("retention", { path, keep: data.get("keep") }));
}
