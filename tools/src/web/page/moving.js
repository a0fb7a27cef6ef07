// Renaming, moving and deleting, and choosing a folder.

import { describeAccess, describeHistory } from "./access.js";
import { attempt, field, form, toast } from "./dialogs.js";
import { h, show } from "./dom.js";
import { icon } from "./icons.js";
import { PAGE, button, messageOf, name } from "./parts.js";
import { call, session } from "./server.js";
import { count, join, nameOf, parentOf, placesOf, plain } from "./words.js";

/** @typedef {import("./types.js").Status} Status */

/** @param {string} [value] */
export function nameInput(value) {
  return h("input", { required: true, value, pattern: "[^\\/]*[^\\/\\s.][^\\/]*", title: "A name needs more than spaces and dots, and has no slash in it." });
}

/** @param {string[]} paths */
function called(paths) {
  return paths.length === 1 ? plain(nameOf(paths[0])) : count(paths.length, "item");
}

/**
 * @param {string} path
 * @param {() => void} done
 */
export function rename(path, done, title = "Rename") {
  const input = nameInput(nameOf(path).replace(/\.conflict-\w+/, " (2)"));
  form(title, field("New name", input), "Rename", async () => {
    await call("mv", { from: path, to: join(parentOf(path), input.value.trim()) });
    done();
  });
}

/**
 * Lets the user walk to a folder.
 * @param {string} title
 * @param {string} verb
 * @param {string} start
 * @param {Status | null} status
 * @param {(path: string, writable: boolean) => Promise<unknown>} submit
 * @param {boolean} mustWrite
 * @param {string[]} without folders that are not offered
 */
export function chooseFolder(title, verb, start, status, submit, mustWrite, without = []) {
  const body = h("div", "fields tight");
  let current = { path: start, writable: false };
  const places = status ? placesOf(status).map(({ label, top }) => [label, top]) : [];
  /** @type {(path: string, after?: import("./types.js").Entry) => Promise<void>} */
  const go = async (path, after) => {
    const listing = await call("ls", { path, limit: PAGE, after }).catch((error) => void show(body, tops, h("p", "problem", messageOf(error))));
    if (!listing) return;
    current = { path, writable: listing.writable };
    const folders = listing.entries.filter((entry) => entry.kind === "folder");
    const offered = folders.filter((entry) => ![...without, ...status ? ["/home", "/shared", "/shelved"] : []].includes(entry.path));
    const step = (/** @type {string} */ label, /** @type {() => unknown} */ onclick) => h("li", { "data-key": label }, h("button", { type: "button", class: "open", onclick }, icon("folder"), name(label)));
    show(body, tops,
      h("p", { class: "title", "data-key": path }, name(places.find(([, top]) => top === path)?.[0] ?? (path === "/" ? session.login?.folder || path : path))),
      status && listing.access && path !== "/shared" && h("p", "muted", describeAccess({ ...listing.access, opened_within: [] }, status)),
      h("ul", "listed",
        path !== "/" && !places.some(([, top]) => top === path) && step("Up one folder", () => go(parentOf(path))),
        offered.map((entry) => step(nameOf(entry.path), () => go(entry.path))),
        folders.length === PAGE && step("More folders", () => go(path, folders.at(-1))),
        offered.length === 0 && h("li", "muted", "No folders in here.")));
    dialog.querySelector("button.primary")?.toggleAttribute("disabled", mustWrite && !listing.writable);
  };
  const tops = h("div", "actions start", places.map(([label, top]) => button(label, () => go(top), { look: "plain" })));
  const dialog = form(title, body, verb, () => submit(current.path, current.writable));
  dialog.querySelector("button.primary")?.setAttribute("disabled", "");
  go(start);
}

/**
 * @param {string[]} paths
 * @param {Status | null} status
 * @param {() => void} done
 */
export function move(paths, status, done) {
  const left = [...paths];
  chooseFolder(`Move ${called(paths)}`, "Move here", parentOf(paths[0]), status, async (folder) => {
    const history = { versions: 0, deleted: 0 };
    // After a failure the form stays, and goes on with what has not been moved.
    for (; left.length > 0; left.shift()) {
      const moved = await call("mv", { from: left[0], to: join(folder, nameOf(left[0])) });
      history.versions += moved.history?.versions ?? 0;
      history.deleted += moved.history?.deleted ?? 0;
    }
    done();
    toast(`Moved ${called(paths)}. ${describeHistory(history)}`.trim(), { problem: Boolean(describeHistory(history)) });
  }, true, paths);
}

/**
 * @param {string[]} paths
 * @param {() => void} done
 */
export function remove(paths, done) {
  const work = async () => {
    /** @type {string[]} One side of a conflict has another name once it is deleted. */
    const removed = [];
    const undo = () => attempt(async () => {
      for (const path of removed.toReversed()) await call("undelete", { path });
    });
    try {
      // A conflict's rows with a suffix go first, or one would take the plain name and lose its own.
      for (const path of paths.toSorted((a, b) => b.length - a.length)) removed.push((await call("rm", { path, recursive: true }))?.path ?? path);
      done();
    } finally {
      if (removed.length > 0) toast(`Deleted ${removed.length === paths.length ? called(paths) : count(removed.length, "item")}.`, { action: !session.login && ["Undo", undo] });
    }
  };
  if (!session.login) return attempt(work);
  form(`Delete ${called(paths)}?`, h("p", "", "Only the person who gave you this login can bring it back."), "Delete", work, "danger");
}

/**
 * @param {string} path
 * @param {() => void} done
 */
export function purge(path, done) {
  const warning = h("p", "", "It goes from every device of the team, with all its earlier versions. This cannot be undone. The space is freed once the team's devices have heard of it.");
  form(`Delete ${called([path])} for good?`, warning, "Delete for good", async () => {
    await call("rm", { path, recursive: true, purge: true });
    done();
    toast(`Deleted ${called([path])} for good.`);
  }, "danger");
}

/** @param {string} path */
export function restore(path) {
  return attempt(async () => {
    const restored = await call("undelete", { path });
    const left = restored.private > 0 ? " Other people’s private files in it stay deleted until they restore them." : "";
    toast(`Restored ${plain(nameOf(restored.path))}.${left}`, { problem: restored.private > 0 });
  });
}
