// Getting files and folders from the user: by a button, or by dropping them on the page.

import { attempt } from "./dialogs.js";
import { h } from "./dom.js";
import { upload } from "./uploads.js";

/** @typedef {import("./uploads.js").Item} Item */

/** Nobody closes a chooser this fast, so an earlier failure means that the browser showed none. */
const NO_CHOOSER_MS = 1000;

/**
 * @param {string} folder where they are to go
 * @param {boolean} whole whether to ask for a folder. This way leaves out the empty folders in it
 */
export function pickFiles(folder, whole = false) {
  const input = h("input", { type: "file", multiple: true, webkitdirectory: whole });
  input.onchange = () => attempt(async () => {
    const items = [...input.files ?? []].map((file) => ({ path: file.webkitRelativePath || file.name, file }));
    await upload(folder, items, whole ? " This browser leaves out empty folders, unless you drop them on the page." : "");
  });
  input.click();
}

/** @param {string} folder */
export async function pickFolder(folder) {
  const asked = performance.now();
  /** @type {(() => Promise<FileSystemDirectoryHandle>) | undefined} */
  const choose = Reflect.get(window, "showDirectoryPicker");
  const chosen = await choose?.().catch(() => null);
  if (chosen) await attempt(async () => upload(folder, await walkHandle(chosen, chosen.name)));
  else if (performance.now() - asked < NO_CHOOSER_MS) pickFiles(folder, true);
}

/**
 * @param {FileSystemHandle} handle
 * @param {string} path
 * @returns {Promise<Item[]>}
 */
async function walkHandle(handle, path) {
  if (handle instanceof FileSystemFileHandle) return [{ path, file: await handle.getFile() }];
  const children = [];
  for await (const child of /** @type {FileSystemDirectoryHandle} */ (handle).values()) children.push(child);
  const below = await Promise.all(children.map((child) => walkHandle(child, `${path}/${child.name}`)));
  return below.length > 0 ? below.flat() : [{ path }];
}

/**
 * @param {FileSystemEntry} entry
 * @returns {Promise<Item[]>}
 */
async function walkEntry(entry) {
  const path = entry.fullPath.slice(1);
  if (entry.isFile) {
    const source = /** @type {FileSystemFileEntry} */ (entry);
    return [{ path, file: await new Promise((resolve, reject) => source.file(resolve, reject)) }];
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  /** @type {Item[][]} */
  const below = [];
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return below.length > 0 ? below.flat() : [{ path }];
    below.push(...await Promise.all(batch.map(walkEntry)));
  }
}

// Anywhere on the page will do, and a file dropped on another view must not replace the page.
const target = () => !document.querySelector("dialog") && document.querySelector("[data-drop]")?.getAttribute("data-drop");
addEventListener("dragover", (event) => {
  if (!event.dataTransfer?.types.includes("Files")) return;
  event.preventDefault();
  event.dataTransfer.dropEffect = target() ? "copy" : "none";
  document.body.classList.add("dragging");
});
addEventListener("dragleave", () => document.body.classList.remove("dragging"));
addEventListener("drop", (event) => {
  const [folder, dropped] = [target(), event.dataTransfer];
  if (!dropped?.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.remove("dragging");
  // The browser takes these back at the first wait.
  const tops = [...dropped.items].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
  const found = () => Promise.all(tops.map((top) => top instanceof File ? [{ path: top.name, file: top }] : top ? walkEntry(top) : []));
  if (folder) attempt(async () => upload(folder, (await found()).flat()));
});
