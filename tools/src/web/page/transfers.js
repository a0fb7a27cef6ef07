// Uploads, one after the other, and downloads.

import { attempt, toast } from "./dialogs.js";
import { byId, h, refresh, show } from "./dom.js";
import { button, messageOf, name } from "./parts.js";
import { ask, call, davPath, transmit } from "./server.js";
import { count, join, nameOf, parentOf, plain, size } from "./words.js";

/** @typedef {{path: string, file?: File}} Item a file or an empty folder, by its relative path */
/** @typedef {(progress: (bytes: number) => void, signal: AbortSignal) => Promise<unknown>} Work */
/** @typedef {{name: string, size: number, work: Work}} Job */

let queue = Promise.resolve();
let waiting = 0;

addEventListener("beforeunload", (event) => waiting > 0 && event.preventDefault());

/**
 * Runs `jobs` after those that came before. One that fails does not stop the rest.
 * @param {Job[]} jobs
 * @param {(done: Job[]) => string} summary
 */
export function enqueue(jobs, summary) {
  waiting += 1;
  queue = queue.then(async () => {
    const stopper = new AbortController();
    const total = jobs.reduce((sum, job) => sum + job.size, 0);
    const [done, failed] = /** @type {[Job[], string[]]} */ ([[], []]);
    let before = 0;
    for (const [nth, job] of jobs.entries()) {
      const progress = (/** @type {number} */ bytes) => show(byId("uploads"), h("div", "toast",
        h("div", "grow",
          h("div", "title", name(job.name)),
          h("progress", { max: total || 1, value: before + bytes, "aria-label": "Uploaded" }),
          h("div", "", `${nth + 1} of ${jobs.length} · ${size(before + bytes)} of ${size(total)}`)),
        button("Stop", () => stopper.abort(), { look: "plain" })));
      progress(0);
      await job.work(progress, stopper.signal).then(
        () => done.push(job),
        (error) => stopper.signal.aborted || failed.push(`${plain(job.name)}: ${messageOf(error)}`),
      );
      before += job.size;
      if (stopper.signal.aborted) break;
    }
    show(byId("uploads"));
    if (done.length > 0) toast(summary(done));
    if (failed.length > 0) toast(`${count(failed.length, "upload")} failed. ${failed[0]}`, { problem: true });
    waiting -= 1;
    refresh();
  });
}

/**
 * @param {string} folder
 * @param {Item[]} items
 */
export function upload(folder, items) {
  const made = new Set([folder]);
  const jobs = items.map(({ path: rest, file }) => {
    const path = join(folder, rest);
    /** @type {Work} */
    const work = async (progress, signal) => {
      const needed = file ? parentOf(path) : path;
      if (!made.has(needed)) await call("mkdir", { path: needed });
      made.add(needed);
      if (file) await transmit("PUT", davPath(path), file, progress, signal);
    };
    return { name: rest, size: file?.size ?? 0, work };
  });
  enqueue(jobs, (done) => `Stored ${done.length === 1 ? plain(done[0].name) : count(done.length, "item")} on this device.`);
}

/**
 * Lets the user pick files, or with `whole` a folder, to upload.
 * @param {string} folder
 * @param {boolean} whole
 */
export function pickUploads(folder, whole) {
  const input = h("input", { type: "file", multiple: true, webkitdirectory: whole });
  input.onchange = () => upload(folder, [...input.files ?? []].map((file) => ({ path: file.webkitRelativePath || file.name, file })));
  input.click();
}

/**
 * All that was dropped, with what is in its folders.
 * @param {DataTransfer} dropped
 * @returns {Promise<Item[]>}
 */
export async function itemsOf(dropped) {
  // The browser takes these back at the first wait.
  const tops = [...dropped.items].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
  const found = tops.map((top) => top instanceof File ? [{ path: top.name, file: top }] : top ? walk(top) : []);
  return (await Promise.all(found)).flat();
}

/**
 * @param {FileSystemEntry} entry
 * @returns {Promise<Item[]>}
 */
async function walk(entry) {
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
    for (const child of batch) below.push(await walk(child));
  }
}

/**
 * Downloads a file, once its first byte has shown that it is in reach.
 * @param {string} path
 * @param {{size: number, version: string | null}} wanted
 */
export function download(path, wanted) {
  const address = davPath(path) + (wanted.version ? `?version=${wanted.version}` : "");
  const shown = plain(nameOf(path));
  return attempt(async () => {
    let dismiss = () => {};
    const slow = setTimeout(() => (dismiss = toast(`Fetching ${shown} from the devices that hold it…`)), 700);
    try {
      if (wanted.size > 0) await ask(address, { headers: { Range: "bytes=0-0" } });
    } finally {
      clearTimeout(slow);
      dismiss();
    }
    h("a", { href: location.origin + address, download: true }).click();
  });
}
