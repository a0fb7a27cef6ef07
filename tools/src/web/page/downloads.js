// Downloads, which start only if they can end.

import { attempt, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { address, ask, call, fileAddress, session } from "./server.js";
import { list, nameOf, plain } from "./words.js";

/**
 * Downloads one version of a file, or a folder as a ZIP file.
 * @param {{path: string, kind?: string, size: number, version: string | null}} wanted
 */
export function download({ path, kind, size, version }) {
  const [isFolder, shown] = [kind === "folder", plain(nameOf(path)) || "this folder"];
  return attempt(async () => {
    let dismiss = () => {};
    const slow = setTimeout(() => (dismiss = toast(`Fetching ${shown} from the devices that hold it…`)), 700);
    try {
      const { whole, away } = await call("reach", { path, version: isFolder ? null : version });
      if (!whole) return outOfReach(path, shown, away);
      if (!isFolder && size > 0) await ask(fileAddress(path, version), { headers: { Range: "bytes=0-0" } });
    } finally {
      clearTimeout(slow);
      dismiss();
    }
    h("a", { href: isFolder ? address("/api/zip", { path }) : fileAddress(path, version), download: true }).click();
  });
}

/**
 * @param {string} path
 * @param {string} shown
 * @param {string[]} away
 */
function outOfReach(path, shown, away) {
  const where = away.length > 0 ? `${list(away)}, out of reach now` : "a device that is out of reach now";
  toast(`Cannot download ${shown} yet. Part of it is on ${where}.`, { problem: true, action: !session.login && ["Send for it", () => keepHere(path)] });
}

/** @param {string} path */
export function keepHere(path) {
  return attempt(async () => {
    const { whole } = await call("pin", { path });
    toast(whole ? "It is kept on this device, and can be read with no other in reach." : "It comes at the next contact, or with a carrier, and is then kept on this device.");
  });
}
